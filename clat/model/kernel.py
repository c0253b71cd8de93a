"""The kernel's network state, as one dump found it."""

from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv4Interface, IPv4Network, IPv6Address, IPv6Interface, IPv6Network

from clat.model.stored import stored_as

OUR_PROTOCOL = 46  # marks our routes; unassigned in linux/rtnetlink.h
OUR_ALIAS = "clat translator"  # marks our TUN
MAIN_TABLE = 254

Network = IPv4Network | IPv6Network


@dataclass(frozen=True)
class Link:
    name: str
    index: int
    enabled: bool = True
    carrier: bool = True
    mtu: int = 1500
    ipv6_mtu: int = 1500
    mac: bytes = b""  # empty on a link without Ethernet headers
    kind: str = ""
    is_ours: bool = False
    accept_ra: int = 0


@dataclass(frozen=True)
class Address:
    interface: str
    value: IPv4Interface | IPv6Interface
    tentative: bool = field(default=False, compare=False)
    deprecated: bool = field(default=False, compare=False)
    temporary: bool = field(default=False, compare=False)
    permanent: bool = field(default=False, compare=False)
    needs_dad: bool = field(default=False, compare=False, metadata=stored_as("needs_detection"))


@dataclass(frozen=True)
class Route:
    destination: Network
    interface: str | None  # None: unreachable
    metric: int = 1024
    table: int = MAIN_TABLE
    mtu: int | None = None
    gateway: IPv4Address | IPv6Address | None = None
    source: IPv6Network | None = None
    protocol: int = OUR_PROTOCOL
    preferred_source: IPv4Address | IPv6Address | None = None


@dataclass(frozen=True)
class IpRule:
    """An `ip rule`: what arrives on an interface is routed by another table."""

    interface: str
    table: int
    version: int = 6


@dataclass(frozen=True)
class Kernel:
    links: dict[str, Link] = field(default_factory=dict)
    addresses: tuple[Address, ...] = ()
    routes: tuple[Route, ...] = ()

    def ipv4_on(self, *interfaces: str) -> list[IPv4Interface]:
        found = (address.value for address in self.addresses if address.interface in interfaces)
        return [value for value in found if isinstance(value, IPv4Interface)]

    def ipv6_on(self, interface: str) -> list[Address]:
        return [each for each in self.addresses if each.interface == interface and each.value.version == 6]

    def is_enabled(self, interface: str) -> bool:
        return interface in self.links and self.links[interface].enabled

    def foreign_routes(self, version: int) -> list[Route]:
        """Other people's routes, the best metric first."""
        routes = (route for route in self.routes if route.destination.version == version)
        return sorted((route for route in routes if route.protocol != OUR_PROTOCOL), key=lambda route: route.metric)
