"""Converts a packet's header (RFC 7915 §4.1, §5.1) and checksum (§4.5, §5.5), once its new addresses are known."""

from random import getrandbits

from clat.xlat.checksum import adjusted, read_word, with_word
from clat.xlat.drops import Drop, Reason
from clat.xlat.headers import DCCP, ICMP, ICMPV6, LARGEST_WITHOUT_DF, TCP, UDP, UDP_LITE, Packet

# The checksum of these transports covers the addresses. Each has the checksum's offset and the header's size.
_CHECKSUM_AT = {TCP: (16, 20), UDP: (6, 8), DCCP: (6, 12), UDP_LITE: (6, 8)}
_ECHO_TYPES = {4: {8: 128, 0: 129}, 6: {128: 8, 129: 0}}


def convert_header(packet: Packet, source: int, destination: int, length: int) -> Packet:
    """Returns the other family's header for a payload of `length` bytes. The caller supplies the payload."""
    result = Packet(6 if packet.version == 4 else 4, source, destination, packet.protocol, b"", length)
    result.traffic_class, result.hop_limit = packet.traffic_class, packet.hop_limit
    result.fragment, result.identification = packet.fragment, packet.identification & 0xFFFF
    if packet.is_icmp:
        result.protocol = ICMP if result.version == 4 else ICMPV6
    return result


def settle_flags(packet: Packet) -> Packet:
    """Sets DF and the identification of a new IPv4 packet, once its size is known."""
    if packet.version == 4 and not packet.fragment:
        packet.dont_fragment = packet.size > LARGEST_WITHOUT_DF
        # RFC 6864 §4.1 frees the ID under DF, and a constant one lets the next hop merge segments.
        packet.identification = 0 if packet.dont_fragment else getrandbits(16)
    return packet


def convert(packet: Packet, source: int, destination: int, quoted: bool = False) -> Packet:
    """Converts anything but an ICMP error. A packet that an error quotes may be truncated anywhere."""
    result = settle_flags(convert_header(packet, source, destination, packet.length))
    if not packet.is_first:
        result.payload = packet.payload
    elif packet.is_icmp:
        result.payload = _echo(packet, result.pseudo_header - packet.pseudo_header)
    else:
        result.payload = readdressed(packet, source + destination - packet.source - packet.destination, quoted)
    return result


def readdressed(packet: Packet, checksum_delta: int, quoted: bool = False) -> bytes:
    """Returns the payload of a packet or first fragment, after `checksum_delta` was added to its addresses' sum."""
    if packet.protocol not in _CHECKSUM_AT:
        return packet.payload
    offset, header_size = _CHECKSUM_AT[packet.protocol]
    if packet.length < header_size and not quoted:
        raise Drop(Reason.TRUNCATED)
    if len(packet.payload) < offset + 2:
        return packet.payload
    old = read_word(packet.payload, offset)
    if packet.protocol in (UDP, UDP_LITE):  # Zero means no checksum, so a computed zero is sent as 0xFFFF (RFC 768).
        if not old:
            return packet.payload
        return with_word(packet.payload, offset, adjusted(old, checksum_delta) or 0xFFFF)
    return with_word(packet.payload, offset, adjusted(old, checksum_delta))


def _echo(packet: Packet, checksum_delta: int) -> bytes:
    message = packet.payload
    if packet.length < 8 or len(message) < 4:
        raise Drop(Reason.TRUNCATED)
    kind = _ECHO_TYPES[packet.version].get(message[0])
    if kind is None:
        raise Drop(Reason.ICMP_NOT_TRANSLATABLE)
    value = adjusted(read_word(message, 2), checksum_delta + ((kind - message[0]) << 8))
    if not (value or kind or message[1] or any(message[4:])):
        value = 0xFFFF  # A message of nothing but zeros has no other valid checksum.
    return bytes((kind, message[1])) + value.to_bytes(2) + message[4:]
