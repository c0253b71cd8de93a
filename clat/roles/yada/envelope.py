"""The YADA packet: IP in IP, with the realms outside and the hosts inside (§5)."""

from dataclasses import replace

from clat.roles.drops import YadaReason
from clat.roles.yada.addresses import Double
from clat.roles.yada.message import Complaint, Message, carrying, complaint, in_a_quote
from clat.roles.yada.settings import ENVELOPE_SIZE, Settings
from clat.xlat import icmp
from clat.xlat.config import MIN_IPV4_MTU
from clat.xlat.drops import Drop, Reason
from clat.xlat.fragments import split
from clat.xlat.headers import Packet, build, parse_ipv4
from clat.xlat.relayed_errors import read_quote

IP_IN_IP = 4


class Envelope:
    """Reads Figures 2 and 3 alike. It writes Figure 2, or Figure 3 if it `delivers` into the destination's realm."""

    def __init__(self, settings: Settings, delivers: bool = False) -> None:
        self._settings, self._addressing, self._delivers = settings, settings.addressing, delivers

    def read(self, packet: Packet, now: float) -> Message:
        if icmp.is_error(packet):
            return self._read_bare_error(packet)
        message = self._open(packet)
        if icmp.is_error(message.packet):
            message.complaint = self._complaint(*read_quote(message.packet))
            if message.complaint.about.source != message.destination:
                raise Drop(Reason.QUOTE_NOT_TRANSLATABLE)
        return message

    def write(self, message: Message, now: float) -> list[Packet]:
        inner, settings = message.packet, self._settings
        if message.complaint:
            kind, about, extension = message.complaint
            with in_a_quote():
                quoted = _sealed(about, about.packet)
            inner = carrying(inner, _shifted(kind, ENVELOPE_SIZE), quoted, extension)
        if inner.dont_fragment and ENVELOPE_SIZE + inner.size > settings.ipv6_mtu:
            raise Drop(Reason.TOO_BIG, settings.ipv6_mtu)
        pieces = [inner] if inner.dont_fragment else split(inner, settings.split_above - ENVELOPE_SIZE)
        return [_sealed(message, piece, self._delivers) for piece in pieces]

    def _open(self, outer: Packet, quoted: bool = False) -> Message:
        if outer.protocol != IP_IN_IP or not self._addressing.is_realm(outer.source):
            raise Drop(YadaReason.NOT_YADA)
        if outer.fragment:
            raise Drop(YadaReason.ENVELOPE_FRAGMENTED)
        inner = parse_ipv4(outer.payload, quoted)
        source, destination = Double(outer.source, inner.source), Double(outer.destination, inner.destination)
        if not self._addressing.is_realm(outer.destination):
            destination = Double(inner.destination, outer.destination)
        if not self._addressing.is_valid(source):
            raise Drop(Reason.ILLEGAL_SOURCE)
        if not self._addressing.is_valid(destination):
            raise Drop(Reason.ILLEGAL_DESTINATION)
        # Routers on the way see only the outer header, so its TTL and its ECN bits are the true ones.
        inner.destination, inner.hop_limit, inner.traffic_class = destination.host, outer.hop_limit, outer.traffic_class
        return Message(source, destination, inner)

    def _complaint(self, error: icmp.Error, quoted: Packet) -> Complaint:
        with in_a_quote():
            about = self._open(quoted, quoted=True)
        return complaint(_shifted(error.kind, -ENVELOPE_SIZE), about, error.extension)

    def _read_bare_error(self, packet: Packet) -> Message:
        """A node that knows no YADA complains to the source realm. Its quote names the true source."""
        error, quoted = read_quote(packet)
        found = self._complaint(error, quoted)
        if packet.destination != found.about.source.realm:
            raise Drop(Reason.QUOTE_NOT_TRANSLATABLE)
        has_arrived = not self._addressing.is_realm(quoted.destination)
        sender = Double((found.about.destination if has_arrived else found.about.source).realm, packet.source)
        if not self._addressing.is_valid(sender):
            sender = sender._replace(host=self._settings.speaker.host)
        carrier = replace(packet, source=sender.host, destination=found.about.source.host)
        return Message(sender, found.about.source, carrier, found)


def _sealed(message: Message, inner: Packet, swaps: bool = False) -> Packet:
    """DF is always set outside: a realm's hosts share the outer addresses, so their fragments would get mixed up."""
    outside, inside = reversed(message.destination) if swaps else message.destination
    payload = build(replace(inner, destination=inside))
    outer = Packet(4, message.source.realm, outside, IP_IN_IP, payload, inner.size, dont_fragment=True)
    outer.traffic_class, outer.hop_limit = inner.traffic_class, inner.hop_limit
    return outer


def _shifted(kind: icmp.Kind, size: int) -> icmp.Kind:
    """The same error about a packet whose headers are `size` bytes longer."""
    if (kind.type, kind.code) == (icmp.UNREACHABLE, icmp.FRAGMENTATION_NEEDED) and kind.value:
        return kind._replace(value=min(max(MIN_IPV4_MTU, kind.value + size), 0xFFFF))
    if kind.type == icmp.PARAMETER_PROBLEM and 0 <= kind.value + size <= 0xFF:
        return kind._replace(value=kind.value + size)
    return kind
