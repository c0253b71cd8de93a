"""Translates the ICMP errors of other nodes, with the packet that they quote (RFC 7915 §4.3, §5.3)."""

from clat.xlat import icmp
from clat.xlat.config import TranslatorConfig
from clat.xlat.convert import convert, convert_header, settle_flags
from clat.xlat.drops import Drop, Reason
from clat.xlat.headers import Packet, build, parse_ipv4, parse_ipv6
from clat.xlat.icmp_kinds import kind_to_ipv4, kind_to_ipv6
from clat.xlat.mapping import Pair


def read_quote(packet: Packet) -> tuple[icmp.Error, Packet]:
    error = icmp.read_error(packet)
    try:
        quoted = (parse_ipv4 if packet.version == 4 else parse_ipv6)(error.quote, quoted=True)
    except Drop:
        raise Drop(Reason.QUOTE_NOT_TRANSLATABLE) from None
    return error, quoted


def convert_error(
    packet: Packet, error: icmp.Error, quoted: Packet, pairs: tuple[Pair, Pair], links: TranslatorConfig, largest: int
) -> Packet:
    """`pairs` holds the new outer addresses and the new quoted ones."""
    kind = (kind_to_ipv6 if packet.version == 4 else kind_to_ipv4)(error.kind, quoted, links)
    try:
        quote = build(convert(quoted, *pairs[1], quoted=True))
    except Drop:
        raise Drop(Reason.QUOTE_NOT_TRANSLATABLE) from None
    converted = icmp.Error(kind, quote, error.extension, quote_is_cut=len(quoted.payload) < quoted.length)
    return settle_flags(icmp.write_error(converted, convert_header(packet, *pairs[0], 0), largest))
