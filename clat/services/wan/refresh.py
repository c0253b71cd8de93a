"""Tells an advertisement that only extends lifetimes from one that brings news."""

from clat.model.learned import RaState, TimedPrefix

JITTER = 2  # A router that counts lifetimes down names the same end each time, give or take this many seconds.


def is_mere_refresh(planned: RaState, received: RaState, now: float) -> bool:
    """Whether the plans that were made from `planned` still hold, and will for a good while."""
    pairs = (
        (planned.routers, received.routers),
        (planned.prefixes, received.prefixes),
        (planned.resolvers, received.resolvers),
        (planned.pref64, received.pref64),
    )
    if planned.mentions_dhcpv6 != received.mentions_dhcpv6 or any(len(old) != len(new) for old, new in pairs):
        return False
    return all(_is_refreshed(one, other, now) for old, new in pairs for one, other in zip(old, new, strict=True))


def _is_refreshed(old: TimedPrefix, new: TimedPrefix, now: float) -> bool:
    if old.prefix != new.prefix:
        return False
    return _still_serves(old.valid_until, new.valid_until, now) and _still_serves(
        old.preferred_until, new.preferred_until, now
    )


def _still_serves(old: float, new: float, now: float) -> bool:
    """We pass lifetimes on to the LANs and store them for a crash, so they must not fall below half of the truth."""
    if old <= now or new <= now:
        return old <= now and new <= now
    return new >= old - JITTER and old - now >= (new - now) / 2
