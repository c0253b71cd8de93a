"""The YATT format (§6). Headers are translated as in RFC 7915, and each IPv6 address embeds a YADA address."""

from clat.roles.yada.message import IcmpError, Message, checked_error, error_packet, translating_quote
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
        self._settings = settings
        self._addressing = settings.addressing

    def read(self, packet: Packet, now: float) -> Message:
        _drop_fragmented_icmp(packet)
        return self._read_error(packet) if icmp.is_error(packet) else self._to_ipv4(packet)

    def write(self, message: Message, now: float) -> list[Packet]:
        _drop_fragmented_icmp(message.packet)
        if message.error:
            return [self._write_error(message, message.error)]
        packet = zero_checksum.completed(message.packet, self._settings.computes_checksums)
        return fit_ipv6(convert(packet, *self._ipv6_addresses(message)), packet.dont_fragment, self._settings)

    def _read_error(self, packet: Packet) -> Message:
        ipv6_error, quoted = read_quote(packet)
        with translating_quote():
            original = self._to_ipv4(quoted, quoted=True)
        if packet.destination != quoted.source:
            raise Drop(Reason.QUOTE_NOT_TRANSLATABLE)
        # An IPv6 router has no YATT address, so our own source for errors stands in for it (as in RFC 6791).
        sender = self._addressing.from_ipv6(packet.source) or self._settings.error_source
        error = checked_error(kind_to_ipv4(ipv6_error.kind, quoted, self._settings), original, ipv6_error.extension)
        header = convert_header(packet, sender.host, original.source.host, 0)
        return Message(sender, original.source, header, error)

    def _write_error(self, message: Message, error: IcmpError) -> Packet:
        original = error.quoted
        with translating_quote():
            quoted = convert(original.packet, *self._ipv6_addresses(original), quoted=True)
        header = convert_header(message.packet, *self._ipv6_addresses(message), 0)
        kind = kind_to_ipv6(error.kind, original.packet, self._settings)
        return error_packet(header, kind, quoted, error.extension)

    def _ipv6_addresses(self, message: Message) -> tuple[int, int]:
        return self._addressing.to_ipv6(message.source), self._addressing.to_ipv6(message.destination)

    def _to_ipv4(self, packet: Packet, quoted: bool = False) -> Message:
        source = self._addressing.from_ipv6(packet.source)
        if not source:
            raise Drop(Reason.SOURCE_NOT_MAPPED)
        destination = self._addressing.from_ipv6(packet.destination)
        if not destination:
            raise Drop(Reason.DESTINATION_NOT_MAPPED)
        return Message(source, destination, convert(packet, source.host, destination.host, quoted))


def _drop_fragmented_icmp(packet: Packet) -> None:
    """The ICMPv6 checksum covers the length of the whole message, which a fragment does not tell (RFC 7915 §1.2)."""
    if packet.is_icmp and not packet.is_whole:
        raise Drop(Reason.ICMP_FRAGMENTED)
