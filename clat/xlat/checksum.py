"""The Internet checksum (RFC 1071), by way of 2**16 = 1 modulo 0xFFFF: any number is its own word sum."""

MODULUS = 0xFFFF


def word_sum(data: bytes | bytearray | memoryview) -> int:
    total = int.from_bytes(data) % MODULUS
    return total * 256 % MODULUS if len(data) & 1 else total


def checksum(data: bytes | bytearray | memoryview, pseudo_header: int = 0) -> int:
    """The field's value if `data` has zero there; zero if `data` has the right value there."""
    return -(word_sum(data) + pseudo_header) % MODULUS


def adjusted(old: int, checksum_delta: int) -> int:
    """The checksum after the words that it covers have grown by `growth` (RFC 1624)."""
    return (old - checksum_delta) % MODULUS


def read_word(data: bytes, offset: int) -> int:
    return data[offset] << 8 | data[offset + 1]


def with_word(data: bytes, offset: int, value: int) -> bytes:
    return data[:offset] + value.to_bytes(2) + data[offset + 2 :]
