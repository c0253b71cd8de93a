"""All reading of wire data goes through one bounded cursor."""

from ipaddress import IPv6Address, IPv6Network


class Malformed(Exception):
    pass


class Cursor:
    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 0

    @property
    def left(self) -> int:
        return len(self._data) - self._at

    def take(self, size: int) -> bytes:
        if not 0 <= size <= self.left:
            raise Malformed
        self._at += size
        return self._data[self._at - size : self._at]

    def rest(self) -> bytes:
        return self.take(self.left)

    def number(self, size: int) -> int:
        return int.from_bytes(self.take(size))

    def address(self) -> IPv6Address:
        return IPv6Address(self.take(16))

    def addresses(self) -> list[IPv6Address]:
        return [self.address() for _ in range(self.left // 16)]

    def prefix(self, length: int, size: int = 16) -> IPv6Network:
        """A prefix of which `size` bytes are on the wire. Bits past its length are ignored."""
        if not length <= size * 8 <= 128:
            raise Malformed
        return IPv6Network((self.take(size).ljust(16, b"\0"), length), strict=False)


def is_reachable(address: IPv6Address) -> bool:
    """Whether a server that the network names can be a server on the network."""
    return int(address) >> 48 != 0 and not address.is_multicast
