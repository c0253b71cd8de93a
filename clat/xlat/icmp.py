"""Reads and writes ICMP error messages, with their extensions (RFC 4884)."""

from typing import NamedTuple

from clat.xlat.checksum import checksum, with_word
from clat.xlat.drops import Drop, Reason
from clat.xlat.headers import ICMP, ICMPV6, Packet

UNREACHABLE, TIME_EXCEEDED, PARAMETER_PROBLEM = 3, 11, 12
UNREACHABLE6, TOO_BIG6, TIME_EXCEEDED6, PARAMETER_PROBLEM6 = 1, 2, 3, 4
FRAGMENTATION_NEEDED = 4  # This is a code of UNREACHABLE.
LARGEST_ERROR = {4: 576, 6: 1280}  # RFC 1812 §4.3.2.3, RFC 4443 §2.4

_ERRORS4 = (UNREACHABLE, 4, 5, TIME_EXCEEDED, PARAMETER_PROBLEM)
_EXTENSIBLE = {4: (UNREACHABLE, TIME_EXCEEDED, PARAMETER_PROBLEM), 6: (UNREACHABLE6, TIME_EXCEEDED6)}
_QUOTE_LENGTH = {4: (5, 4), 6: (4, 8)}  # For each family, this gives the length field's offset and its unit.
_SHORTEST_EXTENDED_QUOTE = 128


class Kind(NamedTuple):
    type: int
    code: int
    value: int = 0  # This is the MTU or the pointer.


class Error(NamedTuple):
    kind: Kind
    quote: bytes
    extension: bytes = b""
    quote_is_cut: bool = False


def is_error(packet: Packet) -> bool:
    if not (packet.is_icmp and packet.is_first and packet.payload):
        return False
    return packet.payload[0] in _ERRORS4 if packet.version == 4 else packet.payload[0] < 128


def read_error(packet: Packet) -> Error:
    message, version = packet.payload, packet.version
    if len(message) < 8:
        raise Drop(Reason.TRUNCATED)
    if checksum(message, packet.pseudo_header):  # The new checksum is computed afresh, and would hide the damage.
        raise Drop(Reason.BAD_CHECKSUM)
    if version == 6:
        value = int.from_bytes(message[4:8])
    else:
        value = message[4] if message[0] == PARAMETER_PROBLEM else int.from_bytes(message[6:8])
    at, unit = _QUOTE_LENGTH[version]
    is_extended = message[0] in _EXTENSIBLE[version] and message[at] * unit >= _SHORTEST_EXTENDED_QUOTE
    end = 8 + message[at] * unit if is_extended else len(message)
    return Error(Kind(message[0], message[1], value), message[8:end], message[end:])


def write_error(error: Error, carrier: Packet, largest: int) -> Packet:
    """Makes `error` the payload of `carrier`, cut so that the whole is at most `largest` bytes."""
    version, kind = carrier.version, error.kind
    value = kind.value << 24 if (version, kind.type) == (4, PARAMETER_PROBLEM) else kind.value
    header = bytearray((kind.type, kind.code, 0, 0, *value.to_bytes(4)))
    room = largest - carrier.header_size - len(header)
    body = error.quote[:room]
    if error.extension and kind.type in _EXTENSIBLE[version] and room > _SHORTEST_EXTENDED_QUOTE:
        at, unit = _QUOTE_LENGTH[version]
        # Padding a cut quote would invent data, so that one is rounded down. The quote gives way to the extension.
        wanted = len(error.quote) + (0 if error.quote_is_cut else unit - 1)
        fitting = min(wanted, room - len(error.extension))
        header[at] = min(255, max(_SHORTEST_EXTENDED_QUOTE, fitting) // unit)
        size = header[at] * unit
        body = (error.quote[:size].ljust(size, b"\0") + error.extension)[:room]
    message = bytes(header) + body
    carrier.protocol, carrier.length = ICMP if version == 4 else ICMPV6, len(message)
    carrier.payload = with_word(message, 2, checksum(message, carrier.pseudo_header))
    return carrier
