"""YADA addresses (§5), and the YATT addresses that embed them (§6)."""

from ipaddress import IPv4Address, IPv6Network
from typing import NamedTuple

from clat.roles.config import YadaSettings
from clat.xlat.addresses import is_illegal_ipv4

_HOST_BITS = 32
_HOST_MASK = (1 << _HOST_BITS) - 1


class Double(NamedTuple):
    """A YADA address, as a double-A record holds it: a realm address, and a host's IPv4 address in that realm."""

    realm: int
    host: int

    def __str__(self) -> str:
        return f"{IPv4Address(self.realm)},{IPv4Address(self.host)}"


class Addressing:
    """A YATT address consists of the YATT space, the realm, the host and the IID, in this order (Figure 4).

    The leftmost bits of the realm address may be left out, because the shaft prefix fixes them.
    """

    def __init__(self, settings: YadaSettings) -> None:
        self._shaft = int(settings.shaft.network_address)
        self._shaft_mask = int(settings.shaft.netmask)
        self._realm_mask = (1 << settings.yatt_realm_bits) - 1
        self._iid_bits = 128 - settings.yatt_prefix_length
        self._space_and_iid = int(settings.yatt_space.network_address) | int(settings.yatt_iid)

    def is_realm(self, address: int) -> bool:
        return (address & self._shaft_mask) == self._shaft

    def is_valid(self, double: Double) -> bool:
        """The realm address must be in the shaft, and the host address must not (§2.2)."""
        return self.is_realm(double.realm) and not self.is_realm(double.host) and not is_illegal_ipv4(double.host)

    def to_ipv6(self, double: Double) -> int:
        realm_and_host = ((double.realm & self._realm_mask) << _HOST_BITS) | double.host
        return self._space_and_iid | (realm_and_host << self._iid_bits)

    def from_ipv6(self, address: int) -> Double | None:
        yatt_prefix = address >> self._iid_bits
        realm_bits = (yatt_prefix >> _HOST_BITS) & self._realm_mask
        double = Double(realm=self._shaft | realm_bits, host=yatt_prefix & _HOST_MASK)
        # The way back checks the YATT space and the IID.
        return double if self.is_valid(double) and self.to_ipv6(double) == address else None

    def prefix(self, first: Double, host_length: int) -> IPv6Network:
        """Returns the IPv6 prefix of the hosts that share the realm and `host_length` leading bits with `first`."""
        bits_before_host = 128 - self._iid_bits - _HOST_BITS
        return IPv6Network((self.to_ipv6(first), bits_before_host + host_length), strict=False)
