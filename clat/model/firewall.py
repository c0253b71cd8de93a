"""What our nftables table is to do."""

from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network

from clat.model.kernel import Network


@dataclass(frozen=True)
class Pinhole:
    protocol: str
    port: int
    to: IPv4Address | IPv6Address | None = None  # None: the gateway itself


@dataclass(frozen=True)
class Nat:
    mapped: tuple[IPv4Network, ...] = ()  # sources that the translator takes unchanged
    behind_lans: tuple[IPv4Network, ...] = ()  # what is routed to a LAN, and so is no forgery there
    native: str | None = None  # in standby, the interface to masquerade onto
    shared: tuple[IPv6Address, IPv6Address] | None = None  # the translator's address, and the gateway's that hides it

    def masquerades(self, source: IPv4Address) -> bool:
        is_unmapped = self.mapped and not any(source in network for network in self.mapped)
        return bool(self.native or is_unmapped) and any(source in network for network in self.behind_lans)


@dataclass(frozen=True)
class IngressRedirect:
    """Packets that go from a link straight into our device, past routing and the filter."""

    link: str
    link_index: int  # a link that is recreated needs its hook anew
    device_index: int
    source: Network
    destinations: tuple[Network, ...]


@dataclass(frozen=True)
class DropRule:
    """Packets of one family that are not forwarded."""

    arriving_on: tuple[str, ...]
    sources: tuple[Network, ...]
    destinations: tuple[Network, ...]
    only_to_device: bool = False


@dataclass(frozen=True)
class Firewall:
    device: str
    wan: str | None = None
    lans: tuple[str, ...] = ()
    guards_translated: bool = True
    guards_native: bool = False
    forwards_only_translated: bool = False  # on a host where forwarding is on only for our sake
    passes_ipsec: bool = True
    openings: tuple[Pinhole, ...] = ()
    translated: tuple[IPv6Network, ...] = ()  # the IPv6 form of our IPv4 hosts
    tracks_ipv6: bool = True  # whether their IPv6 pass goes through connection tracking
    nat64: IPv6Network | None = None  # set if what comes from there is left to the IPv4 pass to filter
    lan_prefixes: tuple[IPv6Network, ...] = ()  # the sources that a LAN may use
    keeps_unique_local_in: bool = True  # RFC 6092 REC-7
    stale_prefixes: tuple[IPv6Network, ...] = ()
    never_from_wan: tuple[IPv6Network, ...] = ()
    bans: tuple[DropRule, ...] = ()
    nat: Nat = Nat()
