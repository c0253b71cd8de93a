"""The DHCPv6 client (RFC 9915 §18.2).

| In           | When                       | Next                              |
|--------------|----------------------------|-----------------------------------|
| SOLICIT      | the best Advertise is in   | REQUEST                           |
| any          | a Reply grants a prefix    | bound                             |
| any          | a Reply grants none        | bound, then SOLICIT with back-off |
| RENEW/REBIND | NoBinding                  | REQUEST                           |
| REQUEST      | no answer                  | SOLICIT                           |
| bound        | T1, or a Reconfigure       | RENEW                             |
| RENEW        | T2                         | REBIND                            |
| REBIND       | all leases have run out    | SOLICIT                           |
| any          | the link is back           | VERIFY, or SOLICIT with no lease  |
| VERIFY       | no answer in 10 s          | bound                             |

INFORM runs beside these, while routers mention DHCPv6 and no Reply has named a resolver.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from ipaddress import IPv6Address, IPv6Network

from clat.model.learned import FOREVER, Information, Lease, alive, until
from clat.services.machine import Send, jittered, rng
from clat.services.wan.dhcpv6_exchange import Exchange, Step
from clat.services.wan.dhcpv6_lease import granted, reconfigured, updated
from clat.wire import dhcpv6 as wire
from clat.wire.dhcpv6 import Kind, Message, Option, Status
from clat.xlat.own_errors import RateLimit

SERVERS, CLIENT_PORT, SERVER_PORT = IPv6Address("ff02::1:2"), 546, 547
_FIRST_DELAY = 0.1  # §18.2.1 allows a second, against a stampede; starting Python scatters us as much
_VERIFY_FOR, _MAX_SERVER_ID = 10, 130
_CAPS = {Step.SOLICIT: Option.SOL_MAX_RT, Step.INFORM: Option.INF_MAX_RT}


@dataclass(frozen=True)
class Identity:
    duid: bytes
    iaid: int = 1
    length_hint: int | None = None
    wants_pref64: bool = False


class Client:
    def __init__(self, identity: Identity, lease: Lease, information: Information) -> None:
        self.identity, self.lease, self.information = identity, lease, information
        self._hints = [grant.prefix for grant in lease.delegations]  # even when run out, it is worth asking for
        self._exchange: Exchange | None = None
        self._inquiry: Exchange | None = None
        self._inquire_at = self._solicit_at = FOREVER
        self._offer: Message | None = None
        self._caps: dict[Step, int] = {}
        self._refusals = 0
        self._limit = RateLimit(1, burst=20)  # §14.1

    @property
    def step(self) -> Step | None:
        return self._exchange.step if self._exchange else None

    @property
    def deadline(self) -> float:
        main = self._exchange.deadline if self._exchange else min(self.lease.renew_at, self._solicit_at)
        return min(main, self._inquiry.deadline if self._inquiry else self._inquire_at)

    def attach(self, now: float) -> None:
        """The link is up, and may be another one."""
        start, self._refusals = now + rng.uniform(0, _FIRST_DELAY), 0
        self._inquiry, self._inquire_at = None, FOREVER
        if alive(self.lease.delegations, now):
            self._exchange = Exchange(Step.VERIFY, start, start + _VERIFY_FOR)
        else:
            self._solicit(start)

    def routers_changed(self, now: float) -> None:
        """A new prefix on the link suggests that the delegation has changed too (§18.2.12)."""
        if not self._exchange and self.lease.delegations:
            self._exchange = Exchange(Step.RENEW, now, self.lease.rebind_at)
        elif not self._exchange or (self.step is Step.SOLICIT and self._exchange.due > now + 3):
            self._solicit(now)

    def want_information(self, now: float) -> None:
        if not (self._inquiry or self.information.resolvers) and self._inquire_at == FOREVER:
            self._inquire_at = now

    def release(self, now: float) -> None:
        self._inquiry, self._inquire_at, self._solicit_at = None, FOREVER, FOREVER
        self._exchange = Exchange(Step.RELEASE, now) if self._expiry > now else None

    @property
    def _expiry(self) -> float:
        return max((grant.valid_until for grant in self.lease.delegations or self.lease.addresses), default=0)

    def _solicit(self, start: float) -> None:
        self._exchange, self._offer, self._solicit_at = Exchange(Step.SOLICIT, start), None, FOREVER

    def poll(self, now: float) -> list[Send]:
        lease = self.lease
        self.lease = replace(lease, delegations=alive(lease.delegations, now), addresses=alive(lease.addresses, now))
        self._advance(now)
        if now >= self._inquire_at:
            self._inquiry, self._inquire_at = Exchange(Step.INFORM, now), FOREVER
        sends = []
        for exchange in filter(None, (self._exchange, self._inquiry)):
            if now >= exchange.due and not self._limit.allows(now):
                exchange.due = now + 1
            elif now >= exchange.due:
                options = self._options(exchange.step, exchange.send(now, self._caps.get(exchange.step)))
                sends.append(
                    Send(wire.build(exchange.step.value.kind, exchange.transaction, options), SERVERS, SERVER_PORT)
                )
        return sends

    def _advance(self, now: float) -> None:
        exchange = self._exchange
        if exchange and exchange.has_failed(now):
            self._exchange = None
            if exchange.step is Step.RELEASE:
                self.lease = Lease()
            elif exchange.step is Step.REQUEST or self._expiry <= now:
                self._solicit(now)
        elif exchange and self.step is Step.SOLICIT and self._offer and (now >= exchange.due or exchange.sends > 1):
            self._exchange = Exchange(Step.REQUEST, now)
        if self._exchange:
            return
        if now >= self._solicit_at or (now >= self.lease.renew_at and self._expiry <= now):
            self._solicit(now)
        elif now >= self.lease.rebind_at:
            self._exchange = Exchange(Step.REBIND, now, self._expiry)
        elif now >= self.lease.renew_at:
            self._exchange = Exchange(Step.RENEW, now, min(self.lease.rebind_at, self._expiry))

    def _options(self, step: Step, elapsed: int) -> Iterator[tuple[Option, bytes]]:
        offer = self._offer if step is Step.REQUEST else None
        yield Option.CLIENT_ID, self.identity.duid
        if step in (Step.REQUEST, Step.RENEW, Step.RELEASE):
            yield Option.SERVER_ID, offer.options[Option.SERVER_ID] if offer else self.lease.server
        yield Option.ELAPSED_TIME, elapsed.to_bytes(2)
        if step is not Step.RELEASE:
            wanted = [Option.DNS_SERVERS, Option.PCP_SERVER, *[Option.PREFIX64] * self.identity.wants_pref64]
            wanted += (
                (Option.REFRESH_TIME, Option.INF_MAX_RT)
                if step is Step.INFORM
                else (Option.PD_EXCLUDE, Option.SOL_MAX_RT)
            )
            yield Option.OPTION_ORO, b"".join(code.to_bytes(2) for code in wanted)
        if step is Step.SOLICIT:
            yield Option.RAPID_COMMIT, b""
        if step in (Step.SOLICIT, Step.REQUEST):
            yield Option.RECONFIGURE_ACCEPT, b""
        if step is not Step.INFORM:
            yield from self._associations(step, offer)

    def _associations(self, step: Step, offer: Message | None) -> Iterator[tuple[Option, bytes]]:
        iaid, length = self.identity.iaid, self.identity.length_hint
        for code, held in (Option.IA_NA, self.lease.addresses), (Option.IA_PD, self.lease.delegations):
            prefixes = [each.prefix for each in (granted(offer.association(code, iaid)) if offer else held)]
            if code == Option.IA_PD and step is Step.SOLICIT:
                prefixes = (prefixes or self._hints) + ([IPv6Network((0, length))] if length else [])
            if prefixes or step is not Step.RELEASE:
                yield wire.association(code, iaid, prefixes)

    def receive(self, data: bytes, sender: IPv6Address, now: float) -> None:
        message = wire.parse(data)
        server = message.options.get(Option.SERVER_ID, b"")
        if message.options.get(Option.CLIENT_ID) != self.identity.duid or not 0 < len(server) <= _MAX_SERVER_ID:
            return
        if message.kind == Kind.RECONFIGURE:
            self._on_reconfigure(message, data, now)
            return
        exchange = next(
            (e for e in (self._exchange, self._inquiry) if e and e.transaction == message.transaction), None
        )
        if not exchange or message.kind not in (Kind.ADVERTISE, Kind.REPLY):
            return
        for step, code in _CAPS.items():
            if 60 <= (cap := message.number(code, 4) or 0) <= 86400:
                self._caps[step] = cap
        if message.kind == Kind.ADVERTISE:
            self._on_advertise(message, exchange, now)
        elif message.number(Option.STATUS, 2) == Status.UNSPECIFIED_FAILURE:
            return
        elif exchange.step is Step.INFORM:
            self.information, self._inquiry = message.information(), None
            self._inquire_at = until(now, max(600, message.number(Option.REFRESH_TIME, 4) or 86400))
        elif exchange.step is Step.RELEASE:
            self.lease, self._exchange = Lease(), None
        elif exchange.step is not Step.SOLICIT or (Option.RAPID_COMMIT in message.options and self._worth(message)):
            self._on_reply(message, exchange.step, now)

    def _worth(self, offer: Message) -> int:
        """A prefix outweighs any preference; 0 for an offer of nothing."""
        prefixes, addresses = (
            granted(offer.association(code, self.identity.iaid)) for code in (Option.IA_PD, Option.IA_NA)
        )
        preference = offer.number(Option.PREFERENCE, 1) or 0
        return 512 + preference if prefixes else 256 + preference if addresses else 0

    def _on_advertise(self, offer: Message, exchange: Exchange, now: float) -> None:
        if exchange.step is Step.SOLICIT and self._worth(offer) > (self._worth(self._offer) if self._offer else 0):
            self._offer = offer
            if offer.number(Option.PREFERENCE, 1) == 255 or exchange.sends > 1:
                self._exchange = Exchange(Step.REQUEST, now)

    def _on_reply(self, reply: Message, step: Step, now: float) -> None:
        iaid, is_new_binding = self.identity.iaid, step in (Step.SOLICIT, Step.REQUEST)
        prefixes, addresses = reply.association(Option.IA_PD, iaid), reply.association(Option.IA_NA, iaid)
        ours = [
            each
            for each, held in ((prefixes, self.lease.delegations), (addresses, self.lease.addresses))
            if each and held
        ]
        statuses = {reply.number(Option.STATUS, 2), *(each.status for each in ours)}
        if not is_new_binding and not (prefixes if self.lease.delegations else addresses) and not any(statuses):
            return  # as if there had been no answer
        self.lease, self._offer, self._solicit_at = updated(self.lease, reply, iaid, now, is_new_binding), None, FOREVER
        if self._worth(reply):
            self.information = reply.information()
        self._exchange = Exchange(Step.REQUEST, now) if Status.NO_BINDING in statuses and not is_new_binding else None
        if granted(prefixes):
            self._refusals, self._hints = 0, [grant.prefix for grant in self.lease.delegations]
        else:
            self._solicit_at = now + jittered(min(0.5 * 2**self._refusals, self._caps.get(Step.SOLICIT, 3600)))
            self._refusals = min(self._refusals + 1, 20)

    def _on_reconfigure(self, message: Message, data: bytes, now: float) -> None:
        if self.step in (None, Step.RENEW) and (lease := reconfigured(self.lease, message, data)):
            self.lease, asked = lease, message.number(Option.RECONFIGURE_MESSAGE, 1)
            if asked == Kind.INFORMATION:
                self._inquire_at = now
            elif asked == Kind.REBIND:
                self._exchange = Exchange(Step.REBIND, now, self._expiry)
            elif asked == Kind.RENEW:
                self._exchange = Exchange(Step.RENEW, now, lease.rebind_at)
