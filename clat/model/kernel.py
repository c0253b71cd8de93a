"""The kernel's links, addresses and routes, as one dump found them or as we want them."""

from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv4Interface, IPv4Network, IPv6Address, IPv6Interface, IPv6Network

from clat.model.stored import stored_as

OUR_PROTOCOL = 46  # This number marks our routes. It is unassigned in linux/rtnetlink.h.
OUR_ALIAS = "clat translator"  # This alias marks our TUN.
MAIN_TABLE = 254
LAST_RESORT = 1 << 20  # A route with this metric comes after everyone else's.

Network = IPv4Network | IPv6Network

_VPN_KINDS = ("tun", "wireguard", "xfrm", "vti6", "ovpn", "ovpn-dco")


@dataclass(frozen=True)
class Link:
    name: str
    index: int
    enabled: bool = True
    carrier: bool = True
    mtu: int = 1500
    ipv6_mtu: int = 1500
    mac: bytes = b""  # It is empty on a link without Ethernet headers.
    kind: str = ""
    is_ours: bool = False
    accept_ra: int = 0
    has_ipv6: bool = True  # It is false with disable_ipv6, and with an MTU below 1280.

    @property
    def is_vpn(self) -> bool:
        return self.kind in _VPN_KINDS


@dataclass(frozen=True)
class Interface:
    """A link that is ready to send neighbour discovery and DHCPv6. It stays equal for as long as its sockets last."""

    name: str
    index: int
    mac: bytes = b""


@dataclass(frozen=True)
class Address:
    interface: str
    value: IPv4Interface | IPv6Interface
    tentative: bool = field(default=False, compare=False)
    deprecated: bool = field(default=False, compare=False)
    temporary: bool = field(default=False, compare=False)
    permanent: bool = field(default=False, compare=False)
    needs_dad: bool = field(default=False, compare=False, metadata=stored_as("needs_detection"))

    def __str__(self) -> str:
        return f"{self.value} dev {self.interface}"


@dataclass(frozen=True)
class Route:
    destination: Network
    interface: str | None  # Without one, it is an unreachable route.
    metric: int = 1024
    table: int = MAIN_TABLE
    mtu: int | None = None
    gateway: IPv4Address | IPv6Address | None = None
    source: IPv6Network | None = None
    protocol: int = OUR_PROTOCOL
    preferred_source: IPv4Address | IPv6Address | None = None

    @property
    def is_default(self) -> bool:
        return self.destination.prefixlen == 0

    def __str__(self) -> str:
        target = f"dev {self.interface}" if self.interface else "unreachable"
        details = {"from": self.source, "via": self.gateway, "mtu": self.mtu, "src": self.preferred_source}
        words = [f"{name} {value}" for name, value in details.items() if value]
        return " ".join([f"{self.destination} {target} metric {self.metric} table {self.table}", *words])


@dataclass(frozen=True)
class IpRule:
    """An `ip rule` that has what arrives on an interface routed by another table."""

    interface: str
    table: int
    version: int = 6

    def __str__(self) -> str:
        return f"-{self.version} iif {self.interface} lookup {self.table}"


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

    def lacks_ipv6(self, interface: str) -> bool:
        return interface in self.links and not self.links[interface].has_ipv6

    def takes_ipv6(self, interface: str) -> bool:
        """Whether the kernel would accept an IPv6 address and a route on the interface now."""
        link = self.links.get(interface)
        return bool(link and link.enabled and link.has_ipv6)

    def ready_interface(self, name: str) -> Interface | None:
        link = self.links.get(name)
        if not link or not link.carrier:
            return None
        usable = [address.value for address in self.ipv6_on(name) if not address.tentative]
        if link.mac:  # On Ethernet, neighbour discovery and DHCPv6 need a link-local source.
            usable = [address for address in usable if address.is_link_local]
        return Interface(name, link.index, link.mac) if usable else None

    def link_of(self, route: Route) -> Link:
        """The route must be one of this dump's, and not an unreachable one."""
        return self.links[str(route.interface)]

    def foreign_routes(self, version: int) -> list[Route]:
        """Returns other people's routes, the best metric first."""
        routes = (route for route in self.routes if route.destination.version == version)
        return sorted((route for route in routes if route.protocol != OUR_PROTOCOL), key=lambda route: route.metric)
