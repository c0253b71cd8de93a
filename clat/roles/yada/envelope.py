"""The YADA format (§5), which is IP in IP. The outer header is called the envelope.

|                                     | Outer header                    | Inner header                    |
|-------------------------------------|---------------------------------|---------------------------------|
| Entering the shaft (Figure 2)       | source realm, destination realm | source host, destination host   |
| In the destination realm (Figure 3) | source realm, destination host  | source host, destination realm  |
"""

from dataclasses import replace

from clat.roles.drops import YadaReason
from clat.roles.yada.addresses import Double
from clat.roles.yada.message import IcmpError, Message, checked_error, error_packet, translating_quote
from clat.roles.yada.settings import ENVELOPE_SIZE, Settings
from clat.xlat import icmp
from clat.xlat.config import MIN_IPV4_MTU
from clat.xlat.drops import Drop, Reason
from clat.xlat.fragments import split
from clat.xlat.headers import Packet, build, parse_ipv4
from clat.xlat.relayed_errors import read_quote

IP_IN_IP = 4

# These are the largest values that the fields of an ICMPv4 error can hold.
_MAX_MTU = 0xFFFF
_MAX_POINTER = 0xFF


class Envelope:
    """Reads Figures 2 and 3 alike. It writes Figure 2, or Figure 3 if `swaps_destinations` is set."""

    def __init__(self, settings: Settings, swaps_destinations: bool = False) -> None:
        self._settings = settings
        self._addressing = settings.addressing
        self._swaps_destinations = swaps_destinations

    def read(self, packet: Packet, now: float) -> Message:
        if icmp.is_error(packet):
            return self._read_legacy_error(packet)
        message = self._decapsulate(packet)
        if icmp.is_error(message.packet):
            error, quoted = read_quote(message.packet)
            message.error = self._decapsulate_error(error, quoted)
            if message.error.quoted.source != message.destination:
                raise Drop(Reason.QUOTE_NOT_TRANSLATABLE)
        return message

    def write(self, message: Message, now: float) -> list[Packet]:
        inner = message.packet
        if error := message.error:
            with translating_quote():
                quoted = _encapsulate(error.quoted, error.quoted.packet)
            inner = error_packet(inner, _adjust_for_header(error.kind, ENVELOPE_SIZE), quoted, error.extension)
        if not inner.dont_fragment:
            fragments = split(inner, self._settings.split_above - ENVELOPE_SIZE)
        elif ENVELOPE_SIZE + inner.size <= self._settings.ipv6_mtu:
            fragments = [inner]
        else:
            raise Drop(Reason.TOO_BIG, self._settings.ipv6_mtu)
        return [_encapsulate(message, fragment, self._swaps_destinations) for fragment in fragments]

    def _decapsulate(self, outer: Packet, quoted: bool = False) -> Message:
        if outer.protocol != IP_IN_IP or not self._addressing.is_realm(outer.source):
            raise Drop(YadaReason.NOT_YADA)
        if outer.fragment:
            raise Drop(YadaReason.ENVELOPE_FRAGMENTED)
        inner = parse_ipv4(outer.payload, quoted)
        source = Double(realm=outer.source, host=inner.source)
        if self._addressing.is_realm(outer.destination):  # Figure 2
            destination = Double(realm=outer.destination, host=inner.destination)
        else:  # Figure 3
            destination = Double(realm=inner.destination, host=outer.destination)
        if not self._addressing.is_valid(source):
            raise Drop(Reason.ILLEGAL_SOURCE)
        if not self._addressing.is_valid(destination):
            raise Drop(Reason.ILLEGAL_DESTINATION)
        inner.destination = destination.host
        # Routers on the path see only the outer header, so its TTL and its ECN bits are the true ones.
        inner.hop_limit = outer.hop_limit
        inner.traffic_class = outer.traffic_class
        return Message(source, destination, inner)

    def _decapsulate_error(self, error: icmp.Error, quoted: Packet) -> IcmpError:
        with translating_quote():
            original = self._decapsulate(quoted, quoted=True)
        return checked_error(_adjust_for_header(error.kind, -ENVELOPE_SIZE), original, error.extension)

    def _read_legacy_error(self, packet: Packet) -> Message:
        """A node that is not YADA-aware sends its error to the source realm. The quote names the source host (§5)."""
        outer_error, quoted = read_quote(packet)
        error = self._decapsulate_error(outer_error, quoted)
        original = error.quoted
        if packet.destination != original.source.realm:
            raise Drop(Reason.QUOTE_NOT_TRANSLATABLE)
        # The error does not name its sender's realm, but the quote shows how far the packet came.
        if self._addressing.is_realm(quoted.destination):  # Figure 2
            sender = Double(original.source.realm, packet.source)
        else:  # Figure 3
            sender = Double(original.destination.realm, packet.source)
        if not self._addressing.is_valid(sender):
            sender = sender._replace(host=self._settings.error_source.host)
        header = replace(packet, source=sender.host, destination=original.source.host)
        return Message(sender, original.source, header, error)


def _encapsulate(message: Message, inner: Packet, swaps_destinations: bool = False) -> Packet:
    outer_destination, inner_destination = message.destination.realm, message.destination.host
    if swaps_destinations:
        outer_destination, inner_destination = inner_destination, outer_destination
    return Packet(
        version=4,
        source=message.source.realm,
        destination=outer_destination,
        protocol=IP_IN_IP,
        payload=build(replace(inner, destination=inner_destination)),
        length=inner.size,
        traffic_class=inner.traffic_class,
        hop_limit=inner.hop_limit,
        # All hosts of a realm share the outer addresses, so reassembly would mix up their outer fragments.
        dont_fragment=True,
    )


def _adjust_for_header(kind: icmp.Kind, size: int) -> icmp.Kind:
    """Returns the same error about a packet whose headers are `size` bytes longer. An MTU of zero means unknown."""
    adjusted = kind.value + size
    if kind.type == icmp.UNREACHABLE and kind.code == icmp.FRAGMENTATION_NEEDED and kind.value:
        return kind._replace(value=min(max(MIN_IPV4_MTU, adjusted), _MAX_MTU))
    if kind.type == icmp.PARAMETER_PROBLEM and 0 <= adjusted <= _MAX_POINTER:
        return kind._replace(value=adjusted)
    return kind
