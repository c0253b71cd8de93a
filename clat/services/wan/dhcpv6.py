"""The DHCPv6 client (RFC 9915 §18.2, to which all section numbers refer).

At most one exchange about leases runs at a time. The client is "bound" while none does.

| In                | When                           | Next                                       |
|-------------------|--------------------------------|--------------------------------------------|
| SOLICIT           | an Advertise has been selected | REQUEST                                    |
| any               | a Reply delegates a prefix     | bound                                      |
| any               | a Reply delegates none         | bound, then SOLICIT with back-off          |
| RENEW, REBIND     | a Reply says NoBinding         | REQUEST                                    |
| REQUEST           | no Reply after REQ_MAX_RC      | SOLICIT                                    |
| bound             | T1, or a Reconfigure           | RENEW                                      |
| RENEW             | T2                             | REBIND                                     |
| REBIND            | all leases have expired        | SOLICIT                                    |
| any               | the link comes up              | CONFIRMING_REBIND, or SOLICIT if no prefix |
| CONFIRMING_REBIND | no Reply within CNF_MAX_RD     | bound                                      |
| bound             | the prefix is not routed       | the steps of dhcpv6_recovery.py            |

Three exchanges can run beside these: an INFORMATION_REQUEST if no Reply to them names a resolver, a DECLINE for an
address that is a duplicate, and a TRIAL_SOLICIT in another style (dhcpv6_style.py).
"""

from collections.abc import Collection
from dataclasses import replace
from ipaddress import IPv6Address

from clat.model.learned import FOREVER, Information, Lease, alive
from clat.services.machine import Send, jittered, rng
from clat.services.wan.dhcpv6_exchange import CNF_MAX_RD, SOL_MAX_RT, Exchange, ExchangeType
from clat.services.wan.dhcpv6_information import InformationKeeper
from clat.services.wan.dhcpv6_lease import apply_reply, authenticate_reconfigure, usable_leases
from clat.services.wan.dhcpv6_options import Identity, Subject, client_options, held_in, offered_in
from clat.services.wan.dhcpv6_recovery import Recovery
from clat.services.wan.dhcpv6_style import Styles
from clat.wire import dhcpv6 as wire
from clat.wire.dhcpv6 import Message, MessageType, Status
from clat.xlat.own_errors import RateLimit

__all__ = ["CLIENT_PORT", "Client", "Identity"]

ALL_DHCP_RELAY_AGENTS_AND_SERVERS = IPv6Address("ff02::1:2")
CLIENT_PORT = 546
SERVER_PORT = 547

# Times are in seconds. The RFC's SOL_MAX_DELAY is 1, so that clients that boot together do not send together.
# Python's start-up time already spreads us by as much.
SOL_MAX_DELAY = 0.1

_MAX_DUID_SIZE = 130  # §11.1
_MAX_PREFERENCE = 255  # §18.2.1
_VALID_MAX_RT = range(60, 86400 + 1)  # §21.24, §21.25
_MAX_RT_OPTIONS = {
    ExchangeType.SOLICIT: wire.OPTION_SOL_MAX_RT,
    ExchangeType.INFORMATION_REQUEST: wire.OPTION_INF_MAX_RT,
}

# The RFC leaves these values to the client.
_RATE_LIMITED_DELAY = 1
_SOLICIT_SOON = 3  # A Solicit that is due this soon needs no restart.
_REPLY_SOON = 3
_NO_PREFIX_DELAY = 0.5  # This doubles with each Reply that delegates no prefix.
_MAX_DOUBLINGS = 20


class Client:
    def __init__(self, identity: Identity, lease: Lease, information: Information) -> None:
        self.identity = identity
        self.lease = lease
        self._information = InformationKeeper(information)
        # A Solicit asks for these even after they have expired, so that the LANs may keep their addresses.
        self._previous_prefixes = [delegation.prefix for delegation in lease.delegations]
        self._exchange: Exchange | None = None
        self._solicit_at = FOREVER
        self._best_advertise: Message | None = None
        self._replies_without_prefix = 0
        self._styles = Styles(identity.request_address, identity.rapid_commit, lease.omits_address)
        self._recovery = Recovery()
        self._side_exchanges: dict[ExchangeType, Exchange] = {}
        self._declined = Subject()
        self._server_max_rt: dict[ExchangeType, int] = {}
        self._rate_limit = RateLimit(per_second=1, burst=20)  # §14.1

    @property
    def information(self) -> Information:
        return self._information.known

    @property
    def step(self) -> ExchangeType | None:
        """The exchange about leases that is in progress, if any."""
        return self._exchange.type if self._exchange else None

    @property
    def deadline(self) -> float:
        for_leases = self._exchange.deadline if self._exchange else min(self.lease.renew_at, self._solicit_at)
        return min(for_leases, self._styles.trial_at, *(exchange.deadline for exchange in self._exchanges()))

    def attach(self, now: float) -> None:
        """The link has come up. It may lead to another network, so a lease must be confirmed (§18.2.12)."""
        start = now + rng.uniform(0, SOL_MAX_DELAY)
        self._replies_without_prefix = 0
        self._recovery = Recovery()
        self._cancel_side_exchanges()
        # A Reply that confirms the lease may bring the information too, so we leave time for one.
        self._information.refresh(start + _REPLY_SOON if self._expires_at > now else start)
        if alive(self.lease.delegations, now):
            self._exchange = Exchange(ExchangeType.CONFIRMING_REBIND, start, end=start + CNF_MAX_RD)
        else:
            self._solicit(start)

    def routers_changed(self, now: float) -> None:
        """A new router or prefix on the link suggests that the delegation has changed too (§18.2.12)."""
        if self._exchange:
            is_backing_off = self.step is ExchangeType.SOLICIT and self._exchange.transmit_at > now + _SOLICIT_SOON
            if is_backing_off and not self._is_recovering:
                self._solicit(now)
        elif self.lease.delegations:
            self._exchange = Exchange(ExchangeType.RENEW, now, end=self.lease.rebind_at)
        else:
            self._solicit(now)

    def want_information(self, now: float) -> None:
        """A router has set the M or O flag, so a server may know resolvers even if it assigns nothing (§18.2.6)."""
        self._information.want(now)

    def forget_information(self) -> None:
        """The link leads to another network now. What the last server said about resolvers and the like is void."""
        is_confirmed = self.lease.delegations and not self._exchange  # Then the new network's server has spoken.
        if not is_confirmed:
            self._information.forget()

    def delegation_is_unrouted(self, now: float) -> None:
        """A probe has just found that. The lease is kept until the server replaces it."""
        is_backing_off = self.step in (ExchangeType.RENEW, ExchangeType.REBIND)
        may_interrupt = not self._exchange or (is_backing_off and not self._is_recovering)
        if self.lease.delegations and may_interrupt:
            self._take_recovery_step(now)

    def delegation_is_routed(self) -> None:
        self._recovery = Recovery()

    def decline(self, duplicates: Collection[IPv6Address], now: float) -> None:
        """Gives back leased addresses that another host has (§18.2.8). The next Renew asks for others."""
        declined = [each.prefix for each in self.lease.addresses if each.address in duplicates]
        if declined:
            kept = tuple(each for each in self.lease.addresses if each.prefix not in declined)
            self.lease, self._declined = replace(self.lease, addresses=kept), Subject(self.lease.server, declined)
            self._start_beside(ExchangeType.DECLINE, now)

    def release(self, now: float) -> None:
        """Gives the leases back (§18.2.7). `step` is None once that is over."""
        self._cancel_side_exchanges()
        self._solicit_at = FOREVER
        self._exchange = Exchange(ExchangeType.RELEASE, now) if self._expires_at > now else None

    @property
    def _expires_at(self) -> float:
        """When the last prefix expires. Addresses count only if no prefix is held."""
        leases = self.lease.delegations or self.lease.addresses
        return max((lease.valid_until for lease in leases), default=0)

    def _solicit(self, start: float) -> None:
        """A prefix that we still hold must be renewed on time, however the Solicit fares."""
        must_renew = alive(self.lease.delegations, start) and start < self.lease.renew_at
        self._exchange = Exchange(ExchangeType.SOLICIT, start, end=self.lease.renew_at if must_renew else FOREVER)
        self._best_advertise = None
        self._solicit_at = FOREVER

    @property
    def _is_recovering(self) -> bool:
        return self._exchange is not None and self._exchange is self._recovery.exchange

    def _request(self, now: float) -> None:
        """Asks for what has been advertised. In a recovery, this is a part of the step."""
        request = Exchange(ExchangeType.REQUEST, now)
        if self._is_recovering:
            self._recovery.exchange = request
        self._exchange = request

    def _take_recovery_step(self, now: float) -> None:
        if exchange := self._recovery.next_exchange(now):
            self._exchange, self._best_advertise = exchange, None

    def _start_beside(self, exchange_type: ExchangeType, now: float) -> None:
        self._side_exchanges[exchange_type] = Exchange(exchange_type, now)

    def _cancel_side_exchanges(self) -> None:
        self._side_exchanges.clear()
        self._information.exchange = None
        self._styles.end_trials()

    def _end_trials(self) -> None:
        self._side_exchanges.pop(ExchangeType.TRIAL_SOLICIT, None)
        self._styles.end_trials()

    def _exchanges(self) -> list[Exchange]:
        return [each for each in (self._exchange, self._information.exchange, *self._side_exchanges.values()) if each]

    # Timers

    def poll(self, now: float) -> list[Send]:
        lease = self.lease
        self.lease = replace(lease, delegations=alive(lease.delegations, now), addresses=alive(lease.addresses, now))
        if self._exchange:
            self._end_exchange_if_due(self._exchange, now)
        if not self._exchange:
            self._start_exchange_if_due(now)
        self._side_exchanges = {kind: each for kind, each in self._side_exchanges.items() if not each.has_failed(now)}
        if now >= self._styles.trial_at:
            self._styles.begin_trial()
            self._start_beside(ExchangeType.TRIAL_SOLICIT, now)

        sends = []
        for exchange in self._exchanges():
            if now < exchange.transmit_at:
                continue
            if self._rate_limit.allows(now):
                sends.append(self._transmit(exchange, now))
            else:
                exchange.transmit_at = now + _RATE_LIMITED_DELAY
        return sends

    def _end_exchange_if_due(self, exchange: Exchange, now: float) -> None:
        if exchange.has_failed(now):
            self._exchange = None
            if exchange.type is ExchangeType.RELEASE:
                self.lease = Lease()
            elif exchange is self._recovery.exchange and self._expires_at > now:
                self._take_recovery_step(now)
            elif exchange.type is ExchangeType.REQUEST or self._expires_at <= now:
                self._solicit(now)
        elif exchange.type is ExchangeType.SOLICIT and self._best_advertise:
            # Advertise messages are collected until the first RT has elapsed (§18.2.1).
            first_rt_has_elapsed = now >= exchange.transmit_at or exchange.transmissions > 1
            if first_rt_has_elapsed:
                self._request(now)

    def _start_exchange_if_due(self, now: float) -> None:
        is_too_late_to_renew = now >= self.lease.renew_at and self._expires_at <= now
        if now >= self._solicit_at or is_too_late_to_renew:
            self._solicit(now)
        elif now >= self.lease.rebind_at:
            self._exchange = Exchange(ExchangeType.REBIND, now, end=self._expires_at)
        elif now >= self.lease.renew_at:
            self._exchange = Exchange(ExchangeType.RENEW, now, end=min(self.lease.rebind_at, self._expires_at))

    def _transmit(self, exchange: Exchange, now: float) -> Send:
        exchange.record_transmission(now, self._server_max_rt.get(exchange.type))
        message_type = exchange.type.value.message_type
        if exchange.type is ExchangeType.SOLICIT:
            self._styles.on_solicit(now)
        style = self._styles.trial if exchange.type is ExchangeType.TRIAL_SOLICIT else self._styles.usual
        subject = self._subject_of(message_type)
        options = client_options(message_type, self.identity, style, exchange.elapsed_time(now), subject)
        data = wire.build(message_type, exchange.transaction_id, options)
        return Send(data, ALL_DHCP_RELAY_AGENTS_AND_SERVERS, SERVER_PORT)

    def _subject_of(self, message_type: MessageType) -> Subject:
        held = held_in(self.lease)
        if message_type == MessageType.REQUEST and self._best_advertise:
            return offered_in(self._best_advertise, self.identity)
        if message_type == MessageType.SOLICIT:
            return held._replace(prefixes=held.prefixes or self._previous_prefixes)
        if message_type == MessageType.DECLINE:
            return self._declined
        if message_type == MessageType.INFORMATION_REQUEST:
            return Subject(self._information.server)
        return held

    # Messages from servers

    def receive(self, data: bytes, sender: IPv6Address, now: float) -> None:
        message = wire.parse(data)
        is_for_us = message.options.get(wire.OPTION_CLIENTID) == self.identity.duid
        names_its_server = 0 < len(message.options.get(wire.OPTION_SERVERID, b"")) <= _MAX_DUID_SIZE
        if not (is_for_us and names_its_server):  # §16
            return
        if message.type == MessageType.RECONFIGURE:
            self._on_reconfigure(message, data, now)
            return
        exchange = self._find_exchange(message.transaction_id)
        if not exchange or message.type not in (MessageType.ADVERTISE, MessageType.REPLY):
            return
        self._record_max_rt(message)
        if exchange.type is ExchangeType.TRIAL_SOLICIT:
            self._on_answer_to_trial(message, now)
            return
        if message.type == MessageType.ADVERTISE:
            self._on_advertise(message, exchange, now)
        else:
            self._on_reply(message, exchange, now)

    def _find_exchange(self, transaction_id: int) -> Exchange | None:
        return next((each for each in self._exchanges() if each.transaction_id == transaction_id), None)

    def _record_max_rt(self, message: Message) -> None:
        """SOL_MAX_RT and INF_MAX_RT apply even if the message reports a failure (§18.2.9, §18.2.10)."""
        for exchange_type, code in _MAX_RT_OPTIONS.items():
            max_rt = message.number(code, 4)
            if max_rt is not None and max_rt in _VALID_MAX_RT:
                self._server_max_rt[exchange_type] = max_rt

    def _assigns(self, message: Message, ia_code: int) -> bool:
        return bool(usable_leases(message.ia(ia_code, self.identity.iaid)))

    def _assigns_anything(self, message: Message) -> bool:
        return self._assigns(message, wire.OPTION_IA_PD) or self._assigns(message, wire.OPTION_IA_NA)

    def _is_worth_taking(self, offer: Message) -> bool:
        """In a recovery, an address alone would only replace the timers of the prefix that we hold."""
        return self._assigns(offer, wire.OPTION_IA_PD) if self._is_recovering else self._assigns_anything(offer)

    def _rank(self, advertise: Message) -> tuple[bool, int]:
        """A server that offers a prefix is better than one that does not, whatever their preferences (§18.2.9)."""
        return self._assigns(advertise, wire.OPTION_IA_PD), advertise.preference

    def _on_advertise(self, advertise: Message, exchange: Exchange, now: float) -> None:
        if exchange.type is not ExchangeType.SOLICIT or not self._is_worth_taking(advertise):
            return
        if self._best_advertise and self._rank(advertise) <= self._rank(self._best_advertise):
            return
        self._best_advertise = advertise
        if self._assigns(advertise, wire.OPTION_IA_PD):
            self._end_trials()
        # There is no waiting for a better one after the highest preference, or after the first RT (§18.2.1).
        if advertise.preference == _MAX_PREFERENCE or exchange.transmissions > 1:
            self._request(now)

    def _on_answer_to_trial(self, message: Message, now: float) -> None:
        is_committed = message.type == MessageType.REPLY and wire.OPTION_RAPID_COMMIT in message.options
        if not self._assigns(message, wire.OPTION_IA_PD) or not (is_committed or message.type == MessageType.ADVERTISE):
            return
        del self._side_exchanges[ExchangeType.TRIAL_SOLICIT]
        if not self._styles.on_trial_answered(now):
            self._solicit_again(now)
            return
        self._end_trials()
        if is_committed:
            self._accept_reply(message, now, is_new_binding=True)
        else:
            self._best_advertise = message
            self._request(now)

    def _solicit_again(self, now: float) -> None:
        if not self._exchange:
            self._solicit(now)
        elif self.step is ExchangeType.SOLICIT:
            self._exchange.transmit_at = now

    def _on_reply(self, reply: Message, exchange: Exchange, now: float) -> None:
        if reply.status == Status.UnspecFail:
            return  # Retransmission goes on, which limits the rate as §18.2.10 requires.
        if exchange.type is ExchangeType.INFORMATION_REQUEST:
            self._information.on_reply(reply, now)
        elif exchange.type is ExchangeType.DECLINE:
            del self._side_exchanges[exchange.type]
        elif exchange.type is ExchangeType.RELEASE:
            self.lease = Lease()
            self._exchange = None
        elif exchange.type is ExchangeType.SOLICIT:
            if wire.OPTION_RAPID_COMMIT in reply.options and self._is_worth_taking(reply):
                self._accept_reply(reply, now, is_new_binding=True)
        elif exchange.type is ExchangeType.REQUEST:
            self._accept_reply(reply, now, is_new_binding=True)
        else:
            self._on_renew_or_rebind_reply(reply, now)

    def _on_renew_or_rebind_reply(self, reply: Message, now: float) -> None:
        ia_pd = reply.ia(wire.OPTION_IA_PD, self.identity.iaid)
        ia_na = reply.ia(wire.OPTION_IA_NA, self.identity.iaid)
        # The status of an IA in which we hold no lease says nothing about our binding.
        statuses = {reply.status}
        if ia_pd and self.lease.delegations:
            statuses.add(ia_pd.status)
        if ia_na and self.lease.addresses:
            statuses.add(ia_na.status)

        expected_ia = ia_pd if self.lease.delegations else ia_na
        if not expected_ia and statuses == {Status.Success}:
            return  # A Reply without our IA counts as no Reply, so retransmission goes on (§18.2.10.1).
        self._accept_reply(reply, now, is_new_binding=False)
        if Status.NoBinding in statuses:
            self._exchange = Exchange(ExchangeType.REQUEST, now)

    def _accept_reply(self, reply: Message, now: float, is_new_binding: bool) -> None:
        """Ends the exchange and records the leases. Without a prefix, it schedules another Solicit."""
        is_new_server = self.lease.server not in (b"", reply.options[wire.OPTION_SERVERID])
        self.lease = apply_reply(self.lease, reply, self.identity.iaid, now, is_new_binding)
        self._exchange = None
        self._best_advertise = None
        if self._assigns_anything(reply):
            self._information.on_reply_with_lease(reply, now, is_new_server)
        if self._assigns(reply, wire.OPTION_IA_PD):
            has_found_out = self.identity.request_address is None and not self._styles.usual.asks_for_address
            self.lease = replace(self.lease, omits_address=has_found_out)
            self._end_trials()
            self._solicit_at = FOREVER
            self._replies_without_prefix = 0
            self._previous_prefixes = [delegation.prefix for delegation in self.lease.delegations]
        else:
            max_delay = self._server_max_rt.get(ExchangeType.SOLICIT, SOL_MAX_RT)
            delay = min(_NO_PREFIX_DELAY * 2**self._replies_without_prefix, max_delay)
            self._solicit_at = now + jittered(delay)
            self._replies_without_prefix = min(self._replies_without_prefix + 1, _MAX_DOUBLINGS)

    def _on_reconfigure(self, message: Message, data: bytes, now: float) -> None:
        """Starts the exchange that the server asks for (§18.2.11)."""
        if self.step not in (None, ExchangeType.RENEW):
            return
        lease = authenticate_reconfigure(self.lease, message, data)
        if not lease:
            return
        self.lease = lease
        requested_type = message.number(wire.OPTION_RECONF_MSG, 1)
        if requested_type == MessageType.INFORMATION_REQUEST:
            self._information.request(now, lease.server)
        elif requested_type == MessageType.REBIND:
            self._exchange = Exchange(ExchangeType.REBIND, now, end=self._expires_at)
        elif requested_type == MessageType.RENEW:
            self._exchange = Exchange(ExchangeType.RENEW, now, end=lease.rebind_at)
