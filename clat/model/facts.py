"""What a plan is made from, besides the configuration."""

from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address, IPv6Network

from clat.model.kernel import Kernel
from clat.model.learned import AdvertisedPrefix, Learned, TimedPrefix


@dataclass(frozen=True)
class Provided:
    """From a platform that runs DHCPv6, assigns the LANs' prefixes, routes and masquerades by itself."""

    delegations: tuple[TimedPrefix, ...] = ()
    assigned: tuple[IPv6Network, ...] = ()
    resolvers: tuple[IPv6Address, ...] = ()


@dataclass(frozen=True)
class Facts:
    now: float
    kernel: Kernel
    learned: Learned = Learned()
    provided: Provided | None = None
    announced: tuple[AdvertisedPrefix, ...] = ()
    path_mtu: int | None = None  # what a recent Packet Too Big said
    forwarded_before: bool = False  # IPv6 forwarding is on by someone else's choice
    has_other_firewall: bool = False  # for IPv6
    secret: bytes = b""  # makes our choice of address ours alone, and the same each time
    system_resolvers: tuple[IPv4Address | IPv6Address, ...] = ()
