"""The IPv6 form (§6): the header translation of RFC 7915, with double addresses."""

from clat.roles.yada.message import Message, carrying, complaint, in_a_quote
from clat.roles.yada.settings import Settings
from clat.xlat import icmp, zero_checksum
from clat.xlat.convert import convert, convert_header
from clat.xlat.drops import Drop, Reason
from clat.xlat.fragments import fit_ipv6
from clat.xlat.headers import Packet
from clat.xlat.icmp_kinds import kind_to_ipv4, kind_to_ipv6
from clat.xlat.relayed_errors import read_quote


class Yatt:
    def __init__(self, settings: Settings) -> None:
        self._settings, self._addressing = settings, settings.addressing

    def read(self, packet: Packet, now: float) -> Message:
        _refuse_pieces_of_icmp(packet)
        if not icmp.is_error(packet):
            return self._to_ipv4(packet)
        error, quoted = read_quote(packet)
        with in_a_quote():
            about = self._to_ipv4(quoted, quoted=True)
        if packet.destination != quoted.source:
            raise Drop(Reason.QUOTE_NOT_TRANSLATABLE)
        sender = self._addressing.from_ipv6(packet.source) or self._settings.speaker
        found = complaint(kind_to_ipv4(error.kind, quoted, self._settings), about, error.extension)
        return Message(sender, about.source, convert_header(packet, sender.host, about.source.host, 0), found)

    def write(self, message: Message, now: float) -> list[Packet]:
        packet, settings = message.packet, self._settings
        _refuse_pieces_of_icmp(packet)
        if message.complaint:
            kind, about, extension = message.complaint
            with in_a_quote():
                quoted = convert(about.packet, *self._pair(about), quoted=True)
            carrier = convert_header(packet, *self._pair(message), 0)
            return [carrying(carrier, kind_to_ipv6(kind, about.packet, settings), quoted, extension)]
        packet = zero_checksum.completed(packet, settings.computes_checksums)
        return fit_ipv6(convert(packet, *self._pair(message)), packet.dont_fragment, settings)

    def _pair(self, message: Message) -> tuple[int, int]:
        return self._addressing.to_ipv6(message.source), self._addressing.to_ipv6(message.destination)

    def _to_ipv4(self, packet: Packet, quoted: bool = False) -> Message:
        if not (source := self._addressing.from_ipv6(packet.source)):
            raise Drop(Reason.SOURCE_NOT_MAPPED)
        if not (destination := self._addressing.from_ipv6(packet.destination)):
            raise Drop(Reason.DESTINATION_NOT_MAPPED)
        return Message(source, destination, convert(packet, source.host, destination.host, quoted))


def _refuse_pieces_of_icmp(packet: Packet) -> None:
    if packet.is_icmp and not packet.is_whole:
        raise Drop(Reason.ICMP_FRAGMENTED)
