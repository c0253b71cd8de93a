"""Replaces one IPv6 /96 by another, and otherwise changes only checksums (draft-nena-ip4-ip6-mux-00 §2.2)."""

from clat.xlat import icmp
from clat.xlat.checksum import adjusted, read_word, with_word, word_sum
from clat.xlat.config import Rewrite
from clat.xlat.convert import readdressed
from clat.xlat.drops import Drop, Reason
from clat.xlat.headers import Packet, parse, parse_ipv6, stated_size
from clat.xlat.translator import Observer

_SOURCE_AT, _DESTINATION_AT = 8, 24


class Rewriter:
    def __init__(self, rewrite: Rewrite, observer: Observer) -> None:
        self._outer, self._inner = rewrite
        self.observer = observer

    def translate(self, data: bytes, now: float) -> list[bytes]:
        packet = None
        try:
            packet = parse(data)
            return [self._rewritten(packet, data[: stated_size(data)])]
        except Drop as drop:
            self.observer.dropped(drop.reason, packet)
            return []

    def _rewritten(self, packet: Packet, data: bytes) -> bytes:
        if packet.version != 6 or packet.route_left_at:
            raise Drop(Reason.SOURCE_ROUTE if packet.version == 6 else Reason.PROTOCOL_NOT_TRANSLATABLE)
        outer, inner, source = self._outer, self._inner, packet.source >> 32
        is_outbound = source != inner and packet.destination >> 32 == outer
        # From the customer's side only a router's error may have another source, and never another customer's.
        if not is_outbound and source != inner and (source >> 16 == inner >> 16 or not icmp.is_error(packet)):
            raise Drop(Reason.SOURCE_NOT_MAPPED)
        old, new = (outer, inner) if is_outbound else (inner, outer)
        at, quoted_at = (_DESTINATION_AT, _SOURCE_AT) if is_outbound else (_SOURCE_AT, _DESTINATION_AT)
        if icmp.is_error(packet):
            data = data[: -packet.length] + _with_quote_swapped(packet.payload, quoted_at, old, new)
        if is_outbound or source == inner:
            data = _swapped(data, at, old, new)
        if is_outbound:
            self.observer.counters.to_ipv4 += 1
        else:
            self.observer.counters.to_ipv6 += 1
        return data


def _swapped(data: bytes, at: int, old: int, new: int, quoted: bool = False) -> bytes:
    packet, checksum_delta = parse_ipv6(data, quoted), (new - old) << 32
    payload, start = packet.payload, stated_size(data) - packet.length
    if packet.is_first and not packet.is_icmp:
        payload = readdressed(packet, checksum_delta, quoted)
    elif packet.is_first and len(payload) >= 4:
        payload = with_word(payload, 2, adjusted(read_word(payload, 2), checksum_delta))
    return data[:at] + new.to_bytes(12) + data[at + 12 : start] + payload + data[start + len(payload) :]


def _with_quote_swapped(message: bytes, at: int, old: int, new: int) -> bytes:
    quote = message[8:]
    if quote[at : at + 12] != old.to_bytes(12):
        raise Drop(Reason.QUOTE_NOT_TRANSLATABLE)
    changed = _swapped(quote, at, old, new, quoted=True)
    return with_word(message[:8], 2, adjusted(read_word(message, 2), word_sum(changed) - word_sum(quote))) + changed
