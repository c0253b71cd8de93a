"""Maps addresses between an IPv4 and an IPv6 prefix. Addresses are integers, because tables get large."""

from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from typing import NamedTuple

PREFIX_LENGTHS = (32, 40, 48, 56, 64, 96)  # RFC 6052 §2.2
WELL_KNOWN_PREFIX = IPv6Network("64:ff9b::/96")
ALL_IPV4 = IPv4Network("0.0.0.0/0")
_LOW_64_BITS = (1 << 64) - 1


class Eam(NamedTuple):
    """An explicit address mapping puts the IPv4 suffix right behind the IPv6 prefix (RFC 7757 §3.3)."""

    ipv4: int
    length4: int
    ipv6: int
    length6: int
    origin: str = "eam"
    skips_u: bool = False  # The suffix steps over the "u" octet, bits 64-71 (RFC 6052 §2.2).
    maps_ipv4: bool = True
    maps_ipv6: bool = True

    @property
    def shift(self) -> int:
        """This many bits of the IPv6 address lie to the right of the suffix."""
        return 96 - self.length6 + self.length4

    @property
    def suffix_mask(self) -> int:
        return 0xFFFFFFFF >> self.length4

    @property
    def network4(self) -> IPv4Network:
        return IPv4Network((self.ipv4, self.length4))

    @property
    def network6(self) -> IPv6Network:
        return IPv6Network((self.ipv6, self.length6))

    def to_ipv6(self, address: int) -> int:
        suffix = (address & self.suffix_mask) << self.shift
        if self.skips_u:
            suffix = (suffix & ~_LOW_64_BITS) | ((suffix & _LOW_64_BITS) >> 8)
        return self.ipv6 | suffix

    def to_ipv4(self, address: int) -> int:
        if self.skips_u:
            address = (address & ~_LOW_64_BITS) | ((address << 8) & _LOW_64_BITS)
        return self.ipv4 | ((address >> self.shift) & self.suffix_mask)

    def __str__(self) -> str:
        return f"{self.origin}:{self.network4}={self.network6}"


def embedding(prefix: IPv6Network, origin: str, network: IPv4Network = ALL_IPV4) -> Eam:
    """Returns the rule that puts `network` into `prefix` in the format of RFC 6052."""
    skips_u = prefix.prefixlen <= 64
    whole = Eam(0, 0, int(prefix.network_address), prefix.prefixlen, origin, skips_u)
    first, length = int(network.network_address), prefix.prefixlen + network.prefixlen
    if skips_u and length > 64:  # The "u" octet lies within the rule's own prefix, so its suffix skips nothing.
        return Eam(first, network.prefixlen, whole.to_ipv6(first), length + 8, origin)
    return Eam(first, network.prefixlen, whole.to_ipv6(first), length, origin, skips_u)


def embed(prefix: IPv6Network, address: IPv4Address) -> IPv6Address:
    return IPv6Address(embedding(prefix, "pref64").to_ipv6(int(address)))


def prefix_fault(prefix: IPv6Network, is_trusted: bool = False) -> str | None:
    """Says why IPv4 addresses cannot be embedded in `prefix`, or returns None. Only a trusted one may be in ::/16."""
    if prefix.prefixlen not in PREFIX_LENGTHS:
        return "has a length that RFC 6052 does not allow; use /32, /40, /48, /56, /64 or /96"
    if prefix.network_address.packed[8]:
        return "has bits 64-71 set, which RFC 6052 reserves; make the fifth group 00xx"
    if prefix.is_multicast or prefix.is_link_local or not (is_trusted or int(prefix.network_address) >> 112):
        return "is not routable unicast space; use a global or unique-local prefix"
    return None


def is_illegal_ipv4(address: int) -> bool:
    """Addresses of 0.0.0.0/8, and loopback, multicast and broadcast addresses are not forwarded (RFC 1812 §5.3.7)."""
    return address >> 24 in (0, 127) or address >> 28 == 0xE or address == 0xFFFFFFFF


def is_illegal_ipv6(address: int) -> bool:
    """The unspecified address, loopback and multicast are not translated."""
    return address <= 1 or address >> 120 == 0xFF
