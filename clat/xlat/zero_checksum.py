"""UDP over IPv4 may go without a checksum; over IPv6 it may not (RFC 7915 §4.5)."""

from dataclasses import replace

from clat.xlat.checksum import checksum, read_word, with_word
from clat.xlat.drops import Drop, Reason
from clat.xlat.fragments import Reassembly
from clat.xlat.headers import UDP, Packet


def lacks_checksum(packet: Packet) -> bool:
    return packet.protocol == UDP and packet.is_first and packet.payload[6:8] == b"\0\0"


def with_checksum(first: Packet, whole: Packet) -> Packet:
    """Returns `first`, which is `whole` or its first fragment, with the checksum that its sender left out."""
    length = read_word(whole.payload, 4)
    if not 8 <= length <= whole.length or first.length < 8:
        raise Drop(Reason.MALFORMED)
    value = checksum(whole.payload[:length], whole.source + whole.destination + length + UDP)
    return replace(first, payload=with_word(first.payload, 6, value or 0xFFFF))


def completed(packet: Packet, may_compute: bool) -> Packet:
    """Adds a missing checksum without keeping state. That is impossible for a fragment, which is dropped."""
    if not lacks_checksum(packet):
        return packet
    if packet.fragment or not may_compute:
        raise Drop(Reason.ZERO_CHECKSUM)
    return with_checksum(packet, packet)


def release(fragment: Packet, table: Reassembly, now: float) -> list[Packet]:
    """Returns the UDP fragments that may go on now. Only a datagram known to lack its checksum is held back."""
    try:
        datagram, whole = table.add(fragment, now)
    except Drop:
        if lacks_checksum(fragment):
            raise
        return [fragment]
    first = datagram.fragments.get(0)
    if not (first and lacks_checksum(first)):
        return [fragment]
    datagram.withheld.append(fragment)
    return [with_checksum(first, whole), *datagram.withheld[1:]] if whole else []
