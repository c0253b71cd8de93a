"""What our nftables table is to do."""

from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network


@dataclass(frozen=True)
class Opening:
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
class Shortcut:
    """Packets from the NAT64 go from the uplink straight into our device."""

    uplink: str
    uplink_index: int  # a link that is recreated needs its hook anew
    device_index: int
    pref64: IPv6Network
    translated: IPv6Network


@dataclass(frozen=True)
class Firewall:
    device: str
    wan: str | None = None
    lans: tuple[str, ...] = ()
    guards_translated: bool = True
    guards_native: bool = False
    forwards_only_translated: bool = False  # on a host where forwarding is on only for our sake
    passes_ipsec: bool = True
    openings: tuple[Opening, ...] = ()
    translated: tuple[IPv6Network, ...] = ()  # the IPv6 form of our IPv4 hosts
    tracks_ipv6: bool = True  # whether their IPv6 pass goes through connection tracking
    lan_prefixes: tuple[IPv6Network, ...] = ()  # the sources that a LAN may use
    keeps_unique_local_in: bool = True  # RFC 6092 REC-7
    stale_prefixes: tuple[IPv6Network, ...] = ()
    never_from_wan: tuple[IPv6Network, ...] = ()
    nat: Nat = Nat()
