"""A virtio header precedes each packet on the TUN. It may leave segmentation and the checksum to us."""

from collections.abc import Iterator
from dataclasses import replace
from struct import Struct

from clat.xlat.checksum import checksum, with_word
from clat.xlat.headers import TCP, UDP, build, parse

# This is struct virtio_net_hdr: flags, gso_type, hdr_len, gso_size, csum_start and csum_offset.
VIRTIO = Struct("=BBHHHH")
NO_OFFLOAD = bytes(VIRTIO.size)
NEEDS_CHECKSUM = 1
TCP_OVER_IPV4, TCP_OVER_IPV6, WITH_ECN = 1, 4, 0x80
_FIN_AND_PSH, _CWR = 0x09, 0x80


def wire_packets(frame: bytes) -> Iterator[bytes]:
    """Yields the packets that a network card would make of `frame`."""
    flags, _, _, segment_size, start, offset = VIRTIO.unpack_from(frame)
    data = frame[VIRTIO.size :]
    if segment_size:
        yield from _segments(data, segment_size)
    elif flags & NEEDS_CHECKSUM:
        yield with_word(data, start + offset, checksum(data[start:]) or 0xFFFF)
    else:
        yield data


def _segments(data: bytes, size: int) -> Iterator[bytes]:
    whole = parse(data)
    header_size = (whole.payload[12] >> 4) * 4 if whole.protocol == TCP else 8
    header, body = whole.payload[:header_size], whole.payload[header_size:]
    for index, at in enumerate(range(0, len(body), size)):
        payload = bytearray(header + body[at : at + size])
        if whole.protocol == UDP:
            payload[4:6] = len(payload).to_bytes(2)
        else:
            sequence = (int.from_bytes(header[4:8]) + at) & 0xFFFFFFFF
            payload[4:8] = sequence.to_bytes(4)
            # CWR belongs to the first segment only, and FIN and PSH belong to the last.
            if at:
                payload[13] &= ~_CWR
            if at + size < len(body):
                payload[13] &= ~_FIN_AND_PSH
        segment = replace(whole, length=len(payload), identification=whole.identification + index)
        checksum_at = 6 if whole.protocol == UDP else 16
        blank = with_word(bytes(payload), checksum_at, 0)
        segment.payload = with_word(blank, checksum_at, checksum(blank, segment.pseudo_header) or 0xFFFF)
        yield build(segment)
