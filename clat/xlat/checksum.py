"""Computes the Internet checksum (RFC 1071).

Since 2**16 is 1 modulo 0xFFFF, any number is congruent to the sum of its 16-bit words. So a whole packet or address
can be added as one integer, which is much faster in Python than a loop over its words.
"""

MODULUS = 0xFFFF


def word_sum(data: bytes | bytearray | memoryview) -> int:
    total = int.from_bytes(data) % MODULUS
    return total * 256 % MODULUS if len(data) & 1 else total


def checksum(data: bytes | bytearray | memoryview, pseudo_header: int = 0) -> int:
    """Returns the checksum if its field in `data` is zero. If the field holds the right value, it returns zero."""
    return -(word_sum(data) + pseudo_header) % MODULUS


def adjusted(old: int, checksum_delta: int) -> int:
    """Returns the checksum after `checksum_delta` was added to the words that it covers (RFC 1624)."""
    return (old - checksum_delta) % MODULUS


def read_word(data: bytes, offset: int) -> int:
    return data[offset] << 8 | data[offset + 1]


def with_word(data: bytes, offset: int, value: int) -> bytes:
    return data[:offset] + value.to_bytes(2) + data[offset + 2 :]
