"""Cutting packets up, and putting together the few that cannot be translated in pieces."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from clat.xlat.config import TranslatorConfig
from clat.xlat.drops import Drop, Reason
from clat.xlat.headers import Fragment, Packet

MAX_DATAGRAMS, MAX_PIECES, MAX_PAYLOAD, TIMEOUT = 64, 128, 0xFFFF - 20, 5.0


def split(packet: Packet, mtu: int) -> list[Packet]:
    if packet.size <= mtu:
        return [packet]
    start, more = packet.fragment or (0, False)
    step = mtu - (20 if packet.version == 4 else 48) & ~7
    pieces = []
    for at in range(0, packet.length, step):
        payload, position = packet.payload[at : at + step], Fragment(start + at, more or at + step < packet.length)
        pieces.append(replace(packet, payload=payload, length=len(payload), fragment=position))
    return pieces


def fit_ipv6(packet: Packet, dont_fragment: bool, settings: TranslatorConfig) -> list[Packet]:
    """RFC 7915 §4.1"""
    if dont_fragment:
        if 40 + packet.length > settings.ipv6_mtu:
            raise Drop(Reason.TOO_BIG, settings.ipv6_mtu)
        return split(packet, settings.ipv6_mtu)  # only a fragment can still be too big, by its Fragment Header
    if settings.fragment_header and not packet.fragment:
        packet.fragment = Fragment(0, False)
    return split(packet, settings.split_above)


@dataclass(slots=True)
class Datagram:
    deadline: float
    pieces: dict[int, Packet] = field(default_factory=dict)  # by offset
    withheld: list[Packet] = field(default_factory=list)  # those that have not been passed on
    length: int | None = None

    def add(self, piece: Packet, start: int, more: bool) -> bool:
        """False for an overlap (RFC 5722), a piece past the end, or too many."""
        end = start + piece.length
        if not piece.length or len(self.pieces) >= MAX_PIECES or (not more and self.length is not None):
            return False
        if any(at < end and start < at + other.length for at, other in self.pieces.items()):
            return False
        self.pieces[start] = piece
        if not more:
            self.length = end
        return self.length is None or max(self.pieces) < self.length

    def whole(self) -> Packet | None:
        if sum(piece.length for piece in self.pieces.values()) != self.length:
            return None
        payload = b"".join(self.pieces[at].payload for at in sorted(self.pieces))
        first = self.pieces[0]
        # It came in pieces, so it may leave in pieces. In IPv6 an atomic fragment says just that.
        position = Fragment(0, False) if first.version == 6 else None
        return replace(first, payload=payload, length=len(payload), fragment=position, dont_fragment=False)


class Reassembly:
    """A bounded table. The oldest datagram gives way, and `lost` hears of each withheld piece that goes with it."""

    def __init__(self, lost: Callable[[Packet], None]) -> None:
        self._lost = lost
        self._datagrams: dict[tuple[int, ...], Datagram] = {}

    def add(self, piece: Packet, now: float) -> tuple[Datagram, Packet | None]:
        """The datagram that `piece` belongs to, and the whole packet once it is complete."""
        self.expire(now)
        key = piece.version, piece.source, piece.destination, piece.protocol, piece.identification
        if key not in self._datagrams and len(self._datagrams) >= MAX_DATAGRAMS:
            self._discard(next(iter(self._datagrams)))
        datagram = self._datagrams.setdefault(key, Datagram(now + TIMEOUT))
        start, more = piece.fragment or (0, False)
        if (twin := datagram.pieces.get(start)) and twin.payload == piece.payload:
            raise Drop(Reason.REASSEMBLY_FAILED)  # a mere duplicate spoils nothing else
        if not datagram.add(piece, start, more):
            self._discard(key)
            raise Drop(Reason.REASSEMBLY_FAILED)
        if whole := datagram.whole():
            del self._datagrams[key]
        return datagram, whole

    def expire(self, now: float) -> None:
        while self._datagrams and self._datagrams[key := next(iter(self._datagrams))].deadline <= now:
            self._discard(key)

    def _discard(self, key: tuple[int, ...]) -> None:
        for piece in self._datagrams.pop(key).withheld:
            self._lost(piece)
