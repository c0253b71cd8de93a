"""What a plan is made from, besides the configuration."""

from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address

from clat.model.kernel import Kernel
from clat.model.line import Announced, Learned


@dataclass(frozen=True)
class Facts:
    now: float
    kernel: Kernel
    learned: Learned = Learned()
    announced: tuple[Announced, ...] = ()
    path_mtu: int | None = None  # what a recent Packet Too Big said
    forwarded_before: bool = False  # IPv6 forwarding is on by someone else's choice
    dhcpv6_is_taken: bool = False  # another client holds the port
    secret: bytes = b""  # makes our choice of address ours alone, and the same each time
    system_resolvers: tuple[IPv4Address | IPv6Address, ...] = ()
