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

An INFORMATION_REQUEST runs beside these if routers set the M or O flag and no Reply has named a resolver.
"""

from dataclasses import replace
from ipaddress import IPv6Address

from clat.model.learned import FOREVER, Information, Lease, alive, until
from clat.services.machine import Send, jittered, rng
from clat.services.wan.dhcpv6_exchange import CNF_MAX_RD, SOL_MAX_RT, Exchange, ExchangeType
from clat.services.wan.dhcpv6_lease import apply_reply, authenticate_reconfigure, usable_leases
from clat.services.wan.dhcpv6_options import Identity, client_options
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
IRT_DEFAULT = 86400
IRT_MINIMUM = 600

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
_NO_PREFIX_DELAY = 0.5  # This doubles with each Reply that delegates no prefix.
_MAX_DOUBLINGS = 20


class Client:
    def __init__(self, identity: Identity, lease: Lease, information: Information) -> None:
        self.identity = identity
        self.lease = lease
        self.information = information
        # A Solicit asks for these even after they have expired, so that the LANs may keep their addresses.
        self._previous_prefixes = [delegation.prefix for delegation in lease.delegations]
        self._exchange: Exchange | None = None
        self._solicit_at = FOREVER
        self._best_advertise: Message | None = None
        self._replies_without_prefix = 0
        self._information_exchange: Exchange | None = None
        self._information_request_at = FOREVER
        self._server_max_rt: dict[ExchangeType, int] = {}
        self._rate_limit = RateLimit(per_second=1, burst=20)  # §14.1

    @property
    def step(self) -> ExchangeType | None:
        """The exchange about leases that is in progress, if any."""
        return self._exchange.type if self._exchange else None

    @property
    def deadline(self) -> float:
        for_leases = self._exchange.deadline if self._exchange else min(self.lease.renew_at, self._solicit_at)
        if self._information_exchange:
            return min(for_leases, self._information_exchange.deadline)
        return min(for_leases, self._information_request_at)

    def attach(self, now: float) -> None:
        """The link has come up. It may lead to another network, so a lease must be confirmed (§18.2.12)."""
        start = now + rng.uniform(0, SOL_MAX_DELAY)
        self._replies_without_prefix = 0
        self._cancel_information_request()
        if alive(self.lease.delegations, now):
            self._exchange = Exchange(ExchangeType.CONFIRMING_REBIND, start, end=start + CNF_MAX_RD)
        else:
            self._solicit(start)

    def routers_changed(self, now: float) -> None:
        """A new router or prefix on the link suggests that the delegation has changed too (§18.2.12)."""
        if self._exchange:
            is_backing_off = self.step is ExchangeType.SOLICIT and self._exchange.transmit_at > now + _SOLICIT_SOON
            if is_backing_off:
                self._solicit(now)
        elif self.lease.delegations:
            self._exchange = Exchange(ExchangeType.RENEW, now, end=self.lease.rebind_at)
        else:
            self._solicit(now)

    def want_information(self, now: float) -> None:
        """A router has set the M or O flag, so a server may know resolvers even if it assigns nothing (§18.2.6)."""
        is_pending = self._information_exchange is not None or self._information_request_at != FOREVER
        if not is_pending and not self.information.resolvers:
            self._information_request_at = now

    def release(self, now: float) -> None:
        """Gives the leases back (§18.2.7). `step` is None once that is over."""
        self._cancel_information_request()
        self._solicit_at = FOREVER
        self._exchange = Exchange(ExchangeType.RELEASE, now) if self._expires_at > now else None

    @property
    def _expires_at(self) -> float:
        """When the last prefix expires. Addresses count only if no prefix is held."""
        leases = self.lease.delegations or self.lease.addresses
        return max((lease.valid_until for lease in leases), default=0)

    def _solicit(self, start: float) -> None:
        self._exchange = Exchange(ExchangeType.SOLICIT, start)
        self._best_advertise = None
        self._solicit_at = FOREVER

    def _cancel_information_request(self) -> None:
        self._information_exchange = None
        self._information_request_at = FOREVER

    # Timers

    def poll(self, now: float) -> list[Send]:
        lease = self.lease
        self.lease = replace(lease, delegations=alive(lease.delegations, now), addresses=alive(lease.addresses, now))
        if self._exchange:
            self._end_exchange_if_due(self._exchange, now)
        if not self._exchange:
            self._start_exchange_if_due(now)
        if now >= self._information_request_at:
            self._information_exchange = Exchange(ExchangeType.INFORMATION_REQUEST, now)
            self._information_request_at = FOREVER

        sends = []
        for exchange in self._exchange, self._information_exchange:
            if not exchange or now < exchange.transmit_at:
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
            elif exchange.type is ExchangeType.REQUEST or self._expires_at <= now:
                self._solicit(now)
        elif exchange.type is ExchangeType.SOLICIT and self._best_advertise:
            # Advertise messages are collected until the first RT has elapsed (§18.2.1).
            first_rt_has_elapsed = now >= exchange.transmit_at or exchange.transmissions > 1
            if first_rt_has_elapsed:
                self._exchange = Exchange(ExchangeType.REQUEST, now)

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
        elapsed_time = exchange.elapsed_time(now)
        options = client_options(
            message_type, self.identity, elapsed_time, self.lease, self._best_advertise, self._previous_prefixes
        )
        data = wire.build(message_type, exchange.transaction_id, options)
        return Send(data, ALL_DHCP_RELAY_AGENTS_AND_SERVERS, SERVER_PORT)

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
        if message.type == MessageType.ADVERTISE:
            self._on_advertise(message, exchange, now)
        else:
            self._on_reply(message, exchange, now)

    def _find_exchange(self, transaction_id: int) -> Exchange | None:
        for exchange in self._exchange, self._information_exchange:
            if exchange and exchange.transaction_id == transaction_id:
                return exchange
        return None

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

    def _rank(self, advertise: Message) -> tuple[bool, int]:
        """A server that offers a prefix is better than one that does not, whatever their preferences (§18.2.9)."""
        return self._assigns(advertise, wire.OPTION_IA_PD), advertise.preference

    def _on_advertise(self, advertise: Message, exchange: Exchange, now: float) -> None:
        if exchange.type is not ExchangeType.SOLICIT or not self._assigns_anything(advertise):
            return
        if self._best_advertise and self._rank(advertise) <= self._rank(self._best_advertise):
            return
        self._best_advertise = advertise
        # There is no waiting for a better one after the highest preference, or after the first RT (§18.2.1).
        if advertise.preference == _MAX_PREFERENCE or exchange.transmissions > 1:
            self._exchange = Exchange(ExchangeType.REQUEST, now)

    def _on_reply(self, reply: Message, exchange: Exchange, now: float) -> None:
        if reply.status == Status.UnspecFail:
            return  # Retransmission goes on, which limits the rate as §18.2.10 requires.
        if exchange.type is ExchangeType.INFORMATION_REQUEST:
            self._on_information_reply(reply, now)
        elif exchange.type is ExchangeType.RELEASE:
            self.lease = Lease()
            self._exchange = None
        elif exchange.type is ExchangeType.SOLICIT:
            if wire.OPTION_RAPID_COMMIT in reply.options and self._assigns_anything(reply):
                self._accept_reply(reply, now, is_new_binding=True)
        elif exchange.type is ExchangeType.REQUEST:
            self._accept_reply(reply, now, is_new_binding=True)
        else:
            self._on_renew_or_rebind_reply(reply, now)

    def _on_information_reply(self, reply: Message, now: float) -> None:
        self.information = reply.information()
        self._information_exchange = None
        refresh_time = reply.number(wire.OPTION_INFORMATION_REFRESH_TIME, 4) or IRT_DEFAULT
        self._information_request_at = until(now, max(IRT_MINIMUM, refresh_time))  # §21.23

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
        self.lease = apply_reply(self.lease, reply, self.identity.iaid, now, is_new_binding)
        self._exchange = None
        self._best_advertise = None
        if self._assigns_anything(reply):
            self.information = reply.information()
        if self._assigns(reply, wire.OPTION_IA_PD):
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
            self._information_request_at = now
        elif requested_type == MessageType.REBIND:
            self._exchange = Exchange(ExchangeType.REBIND, now, end=self._expires_at)
        elif requested_type == MessageType.RENEW:
            self._exchange = Exchange(ExchangeType.RENEW, now, end=lease.rebind_at)
