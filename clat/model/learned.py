"""What the provider has told us. Times are seconds on the agent's clock, which only a reboot resets."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from ipaddress import IPv6Address, IPv6Network

from clat.model.stored import stored_as

FOREVER = float(1 << 40)
_UNIQUE_LOCAL = IPv6Network("fc00::/7")


def until(now: float, lifetime: float) -> float:
    return FOREVER if lifetime == 0xFFFFFFFF else now + lifetime


def is_unique_local(prefix: IPv6Network) -> bool:
    return prefix.subnet_of(_UNIQUE_LOCAL)


def is_routable(prefix: IPv6Network) -> bool:
    """Global or unique-local unicast."""
    return prefix.prefixlen >= 16 and (int(prefix.network_address) >> 125 == 1 or is_unique_local(prefix))


@dataclass(frozen=True)
class TimedPrefix:
    """A prefix, or an address as a /128, for a time."""

    prefix: IPv6Network
    valid_until: float = FOREVER
    preferred_until: float = FOREVER
    excluded: IPv6Network | None = None  # RFC 6603
    source: IPv6Address | None = field(default=None, metadata=stored_as("giver"))

    @property
    def address(self) -> IPv6Address:
        return self.prefix.network_address

    def shifted(self, seconds: float) -> "TimedPrefix":
        valid, preferred = (time + seconds * (time < FOREVER) for time in (self.valid_until, self.preferred_until))
        return replace(self, valid_until=valid, preferred_until=preferred)


def alive(grants: Iterable[TimedPrefix | None], now: float) -> tuple[TimedPrefix, ...]:
    return tuple(grant for grant in grants if grant and grant.valid_until > now)


@dataclass(frozen=True)
class Lease:
    server: bytes = b""
    delegations: tuple[TimedPrefix, ...] = ()
    addresses: tuple[TimedPrefix, ...] = ()
    renew_at: float = FOREVER
    rebind_at: float = FOREVER
    reconfigure_key: bytes = b""
    replay_counter: int = 0

    def shifted(self, seconds: float) -> "Lease":
        return replace(
            self,
            delegations=tuple(grant.shifted(seconds) for grant in self.delegations),
            addresses=tuple(grant.shifted(seconds) for grant in self.addresses),
            renew_at=self.renew_at + seconds,
            rebind_at=self.rebind_at + seconds,
        )


@dataclass(frozen=True)
class Information:
    """What DHCPv6 says besides leases."""

    resolvers: tuple[IPv6Address, ...] = ()
    pcp_server: IPv6Address | None = None
    pref64: IPv6Network | None = None


@dataclass(frozen=True)
class RaState:
    """What the uplink's routers say, the latest news first."""

    routers: tuple[TimedPrefix, ...] = ()
    prefixes: tuple[TimedPrefix, ...] = ()
    resolvers: tuple[TimedPrefix, ...] = ()
    pref64: tuple[TimedPrefix, ...] = ()
    mentions_dhcpv6: bool = False


@dataclass(frozen=True)
class ProbeResult:
    """What probes from one address have shown."""

    address: IPv6Address
    failures: int = 0  # in a row
    review_at: float = FOREVER


@dataclass(frozen=True)
class Learned:
    uplink: str | None = None  # where all this was heard
    advertised: RaState = RaState()
    lease: Lease = Lease()
    information: Information = Information()
    pcp_pref64: TimedPrefix | None = None
    dns_pref64: TimedPrefix | None = None
    platform_pref64: TimedPrefix | None = None
    dhcpv6_is_taken: bool = False  # another client holds the port
    delegation_deadline: float = field(default=FOREVER, metadata=stored_as("patience_until"))
    claimed: IPv6Address | None = None
    conflicts: tuple[TimedPrefix, ...] = ()  # addresses that turned out to be someone else's
    probe_results: tuple[ProbeResult, ...] = field(default=(), metadata=stored_as("verdicts"))

    def times(self) -> Iterator[float]:
        """When something here runs out."""
        heard = self.advertised
        grants = heard.routers + heard.prefixes + heard.resolvers + heard.pref64 + self.conflicts
        yield from (self.delegation_deadline, *(verdict.review_at for verdict in self.probe_results))
        offers = self.pcp_pref64, self.dns_pref64, self.platform_pref64
        for grant in filter(None, (*grants, *self.lease.delegations, *self.lease.addresses, *offers)):
            yield from (grant.valid_until, grant.preferred_until)


@dataclass(frozen=True)
class AdvertisedPrefix:
    """A prefix that LAN hosts may still hold (RFC 9096 §3.5)."""

    interface: str
    prefix: IPv6Network
    stale_until: float | None = None  # None while it is current
