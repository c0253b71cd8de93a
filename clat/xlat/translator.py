"""The reference translator."""

from clat.xlat.convert import convert
from clat.xlat.drops import Counters, Drop, Reason
from clat.xlat.headers import TCP, UDP, build, parse
from clat.xlat.mapping import AddressMap
from clat.xlat.translation import Translation


class Translator:
    def __init__(self, translation: Translation, counters: Counters) -> None:
        self.translation = translation
        self.addresses = AddressMap(translation)
        self.counters = counters

    def translate(self, data: bytes, now: float) -> list[bytes]:
        """What to send for one packet."""
        try:
            packet = parse(data)
            if packet.fragment or not (packet.is_icmp or packet.protocol in (TCP, UDP)):
                raise Drop(Reason.PROTOCOL_NOT_TRANSLATABLE)
            pair = self.addresses.pair_to_ipv6 if packet.version == 4 else self.addresses.pair_to_ipv4
            result = build(convert(packet, *pair(packet.source, packet.destination)))
        except Drop as drop:
            self.counters.dropped[drop.reason] += 1
            return []
        if packet.version == 4:
            self.counters.to_ipv6 += 1
        else:
            self.counters.to_ipv4 += 1
        return [result]
