"""Double addresses, and their IPv6 form (§6)."""

from ipaddress import IPv4Address, IPv6Network
from typing import NamedTuple

from clat.roles.config import YadaSettings
from clat.xlat.addresses import is_illegal_ipv4


class Double(NamedTuple):
    realm: int
    host: int

    def __str__(self) -> str:
        return f"{IPv4Address(self.realm)},{IPv4Address(self.host)}"


class Addressing:
    """A YATT address is the space, the realm, the host and the interface identifier, in this order (Figure 4)."""

    def __init__(self, chosen: YadaSettings) -> None:
        self._shaft, self._shaft_mask = int(chosen.shaft.network_address), int(chosen.shaft.netmask)
        self._realm_mask = (1 << chosen.yatt_realm_bits) - 1
        self._host_shift = 128 - chosen.yatt_prefix_length
        self._constant = int(chosen.yatt_space.network_address) | int(chosen.yatt_iid)

    def is_realm(self, address: int) -> bool:
        return address & self._shaft_mask == self._shaft

    def is_valid(self, double: Double) -> bool:
        """No host may have an address of the shaft (§2.2)."""
        return self.is_realm(double.realm) and not (self.is_realm(double.host) or is_illegal_ipv4(double.host))

    def to_ipv6(self, double: Double) -> int:
        return self._constant | ((double.realm & self._realm_mask) << 32 | double.host) << self._host_shift

    def from_ipv6(self, address: int) -> Double | None:
        realm, host = divmod(address >> self._host_shift, 1 << 32)
        double = Double(self._shaft | realm & self._realm_mask, host)
        return double if self.is_valid(double) and self.to_ipv6(double) == address else None

    def prefix(self, first: Double, host_length: int) -> IPv6Network:
        """Of the hosts that share the realm and their first `host_length` bits."""
        return IPv6Network((self.to_ipv6(first), 96 - self._host_shift + host_length), strict=False)
