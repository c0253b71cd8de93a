"""A reader with bounds checks. Parsers use it so that a short message can only raise Malformed."""

from ipaddress import IPv6Address, IPv6Network

ADDRESS_SIZE = 16


class Malformed(Exception):
    """The message is invalid, and the receiver must discard it."""


class Cursor:
    """Reads fields from front to back, in network byte order. Sizes are in bytes."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._offset = 0

    @property
    def left(self) -> int:
        return len(self._data) - self._offset

    def take(self, size: int) -> bytes:
        if not 0 <= size <= self.left:
            raise Malformed
        start = self._offset
        self._offset += size
        return self._data[start : self._offset]

    def rest(self) -> bytes:
        return self.take(self.left)

    def number(self, size: int) -> int:
        return int.from_bytes(self.take(size))

    def address(self) -> IPv6Address:
        return IPv6Address(self.take(ADDRESS_SIZE))

    def addresses(self) -> list[IPv6Address]:
        """Reads all the whole addresses that are left."""
        return [self.address() for _ in range(self.left // ADDRESS_SIZE)]

    def prefix(self, length: int, size: int = ADDRESS_SIZE) -> IPv6Network:
        """Reads a prefix of `length` bits from a field of `size` bytes. Bits past the length are ignored."""
        if not length <= size * 8 <= 128:
            raise Malformed
        return IPv6Network((self.take(size).ljust(ADDRESS_SIZE, b"\0"), length), strict=False)


def is_reachable(address: IPv6Address) -> bool:
    """Whether an announced server can be another node, rather than this host, an IPv4 address or a group."""
    # ::/80 holds the unspecified, loopback and IPv4-mapped addresses.
    first_80_bits = int(address) >> 48
    return first_80_bits != 0 and not address.is_multicast
