"""Coalesces consecutive TCP segments into one GSO packet, as generic receive offload does for a network card.

The kernel then routes and filters them once, and segments them again just as they came.
"""

from collections.abc import Callable
from struct import Struct

from clat.datapath.in_place import FRAME_AT, PACKET_AT, frame_buffer
from clat.datapath.offload import NEEDS_CHECKSUM, TCP_OVER_IPV4, TCP_OVER_IPV6, VIRTIO
from clat.xlat.checksum import MODULUS, adjusted, checksum, word_sum
from clat.xlat.headers import DONT_FRAGMENT, TCP

_MIN_FRAME = 512  # A shorter frame is not worth holding.
_MAX_GSO_PACKET = 64_000
_ONLY_ACK = 0x10
_WORD, _SEQUENCE, _START = Struct("!H"), Struct("!I"), Struct("!BxHHH")
# These fields must be equal in all segments: the virtio, IP and TCP headers, except for the identification, the
# sequence number and the checksums.
_COMMON_FIELDS = {4: Struct("14s2x4s2x12s4x8s2x2s"), 6: Struct("54s4x8s2x2s")}


class Gro:
    """Holds segments of one address family. It calls `send` with a buffer and the end of the frame in that buffer."""

    def __init__(self, version: int, send: Callable[[bytearray, int], None]) -> None:
        self._is_ipv4, self._common_fields, self._send = version == 4, _COMMON_FIELDS[version], send
        offsets = (9, 12, 20) if self._is_ipv4 else (6, 8, 40)
        self._protocol_at, self._addresses_at, self._tcp_at = (PACKET_AT + offset for offset in offsets)
        self._buffer = frame_buffer()
        self._signature: object = None
        self._first_end = self._end = self._next_sequence = 0

    def receive(self, frame: bytearray, end: int) -> bool:
        """Returns whether it keeps the frame. If not, it has flushed what it held, so the frame overtakes nothing."""
        if end < _MIN_FRAME or frame[self._protocol_at] != TCP or frame[FRAME_AT + 1]:
            if self._end:
                self.flush()
            return False
        tcp_at = self._tcp_at
        payload_at = tcp_at + (frame[tcp_at + 12] >> 4) * 4
        signature = end, self._common_fields.unpack_from(frame, FRAME_AT), frame[tcp_at + 20 : payload_at]
        (sequence,) = _SEQUENCE.unpack_from(frame, tcp_at + 4)
        new_end = self._end + end - payload_at
        if (
            signature == self._signature
            and sequence == self._next_sequence
            and new_end <= _MAX_GSO_PACKET
            # The first segment is checked only when a second one is to join it.
            and (self._end > end or (self._first_is_plain() and self._is_intact(self._buffer, end)))
            and self._is_intact(frame, end)
        ):
            self._buffer[self._end : new_end], self._end = frame[payload_at:end], new_end
        else:
            self.flush()
            self._buffer[:end], self._signature = frame[:end], signature
            self._first_end = self._end = end
        self._next_sequence = (sequence + end - payload_at) & 0xFFFFFFFF
        return True

    def flush(self) -> None:
        if end := self._end:
            if end > self._first_end:
                self._write_gso_headers()
            self._end, self._signature = 0, None
            self._send(self._buffer, end)

    def _first_is_plain(self) -> bool:
        """Only a plain ACK may be coalesced. IPv4 also needs DF, or each segment would need its own identification."""
        first, tcp_at = self._buffer, self._tcp_at
        if first[tcp_at + 12] < 0x50 or first[tcp_at + 13] != _ONLY_ACK:
            return False
        version, length4, length6, flags = _START.unpack_from(first, PACKET_AT)
        if self._is_ipv4:
            return (version, length4, flags) == (0x45, self._end - PACKET_AT, DONT_FRAGMENT)
        return bool(length6 == self._end - tcp_at)

    def _is_intact(self, frame: bytearray, end: int) -> bool:
        """The kernel computes new checksums, which must not hide damage. A virtio flag means that it trusts the sum."""
        return bool(frame[FRAME_AT]) or not checksum(frame[self._addresses_at : end], TCP + end - self._tcp_at)

    def _write_gso_headers(self) -> None:
        """Gives the first segment's headers the whole length, and tells the kernel how to segment the packet."""
        whole, tcp_at = self._buffer, self._tcp_at
        start, length, header_size = tcp_at - PACKET_AT, self._end - tcp_at, (whole[tcp_at + 12] >> 4) * 4
        if self._is_ipv4:
            (old,) = _WORD.unpack_from(whole, PACKET_AT + 10)
            _WORD.pack_into(whole, PACKET_AT + 10, adjusted(old, self._end - self._first_end))
            _WORD.pack_into(whole, PACKET_AT + 2, start + length)
        else:
            _WORD.pack_into(whole, PACKET_AT + 4, length)
        _WORD.pack_into(whole, tcp_at + 16, (word_sum(whole[self._addresses_at : tcp_at]) + TCP + length) % MODULUS)
        gso_type = TCP_OVER_IPV4 if self._is_ipv4 else TCP_OVER_IPV6
        segment_size = self._first_end - tcp_at - header_size
        VIRTIO.pack_into(whole, FRAME_AT, NEEDS_CHECKSUM, gso_type, start + header_size, segment_size, start, 16)
