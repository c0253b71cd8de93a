"""What a server's message does to a lease (RFC 9915 §18.2.10.1, §20.4)."""

import hmac
from dataclasses import replace

from clat.model.learned import FOREVER, Lease, TimedPrefix, is_routable, until
from clat.wire.dhcpv6 import MAX_LEASES, Association, Leased, Message, Option

_SHORTEST_WAIT = 2  # a server that says 0 must not be asked again at once (§14.2)
_RECONFIGURE_KEY, _KEY, _DIGEST = b"\x03\x01\x00", 1, 2  # protocol, algorithm and replay method; then two types


def granted(association: Association | None) -> list[Leased]:
    leases = association.leases if association and not association.status else []
    return [lease for lease in leases if lease.valid and is_routable(lease.prefix)]


def updated(lease: Lease, reply: Message, iaid: int, now: float, is_new_binding: bool) -> Lease:
    prefixes, addresses = reply.association(Option.IA_PD, iaid), reply.association(Option.IA_NA, iaid)
    renew, rebind = _timers([each for each in (prefixes, addresses) if each and granted(each)])
    lease = replace(
        lease,
        server=reply.options[Option.SERVER_ID],
        delegations=_merged(lease.delegations, prefixes, now, is_new_binding),
        addresses=_merged(lease.addresses, addresses, now, is_new_binding),
        renew_at=min(FOREVER, now + renew),
        rebind_at=min(FOREVER, now + rebind),
    )
    if found := _authentication(reply, _KEY):
        return replace(lease, replay_counter=found[0], reconfigure_key=found[1])
    return lease


def _merged(
    held: tuple[TimedPrefix, ...], news: Association | None, now: float, is_new_binding: bool
) -> tuple[TimedPrefix, ...]:
    """What the server confirms comes first and keeps its order; what it does not mention runs on."""
    fresh = {
        each.prefix: TimedPrefix(each.prefix, until(now, each.valid), until(now, each.preferred), each.excluded)
        for each in granted(news)
    }
    mentioned = {each.prefix for each in news.leases} if news else set()
    confirmed = [fresh.pop(grant.prefix) for grant in held if grant.prefix in fresh] + list(fresh.values())
    silent = [] if is_new_binding and confirmed else [grant for grant in held if grant.prefix not in mentioned]
    return tuple(confirmed + silent)[:MAX_LEASES]


def _timers(associations: list[Association]) -> tuple[float, float]:
    leases = [lease for each in associations for lease in granted(each)]
    if not leases:
        return FOREVER, FOREVER
    current = [lease for lease in leases if lease.preferred] or leases
    preferred = until(0, min(lease.preferred or lease.valid for lease in current))
    valid = until(0, min(lease.valid for lease in current))
    # A server's timer counts unless the lease would end first.
    renew = min((each.t1 for each in associations if 0 < each.t1 < valid), default=0.5 * preferred)
    rebind = min((each.t2 for each in associations if 0 < each.t2 < valid), default=0.8 * preferred)
    return max(_SHORTEST_WAIT, min(renew, rebind)), max(_SHORTEST_WAIT, rebind)


def _authentication(message: Message, kind: int) -> tuple[int, bytes] | None:
    body = message.options.get(Option.AUTHENTICATION, b"")
    is_right = len(body) == 28 and body[:3] == _RECONFIGURE_KEY and body[11] == kind
    return (int.from_bytes(body[3:11]), body[12:]) if is_right else None


def reconfigured(lease: Lease, message: Message, data: bytes) -> Lease | None:
    """The lease with its replay counter advanced, if the Reconfigure is our server's own and is new."""
    found = _authentication(message, _DIGEST)
    if not (found and lease.reconfigure_key and message.options[Option.SERVER_ID] == lease.server):
        return None
    counter, digest = found
    expected = hmac.digest(lease.reconfigure_key, data.replace(digest, bytes(16)), "md5")
    is_genuine = hmac.compare_digest(digest, expected) and counter > lease.replay_counter
    return replace(lease, replay_counter=counter) if is_genuine else None
