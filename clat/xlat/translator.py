"""The reference translator decides what becomes of each packet. The faster paths must agree with it."""

from typing import Protocol

from clat.xlat import icmp, own_errors, zero_checksum
from clat.xlat.config import MIN_IPV6_MTU, TranslatorConfig
from clat.xlat.convert import convert
from clat.xlat.drops import Counters, Drop, DropReason, Reason
from clat.xlat.fragments import MAX_PAYLOAD, Reassembly, fit_ipv6, split
from clat.xlat.headers import AH, FRAGMENT, ICMP, ICMPV6, IGMP, SKIPPED_HEADERS, UDP, Packet, build, parse
from clat.xlat.mapping import AddressMap
from clat.xlat.relayed_errors import convert_error, read_quote

# The other family would read these protocol numbers as its own control traffic, which we would not have checked.
_FOREIGN = {4: (IGMP, ICMPV6, FRAGMENT, *SKIPPED_HEADERS), 6: (IGMP, ICMP)}
_EXTENSION_HEADERS = (*SKIPPED_HEADERS, FRAGMENT, AH, 135, 139, 140)  # RFC 7045 §4, without ESP


class Observer:
    """The translator reports its events here. This base class only counts them."""

    def __init__(self) -> None:
        self.counters = Counters()

    def dropped(self, reason: DropReason, packet: Packet | None) -> None:
        self.counters.dropped[reason] += 1

    def path_narrowed(self, mtu: int) -> None:
        """An IPv6 router has said that one of our packets was too big."""


class PacketFunction(Protocol):
    observer: Observer

    def translate(self, data: bytes, now: float) -> list[bytes]:
        """Returns what to send for one packet."""


def check_protocol(packet: Packet) -> None:
    if packet.route_left_at:
        raise Drop(Reason.SOURCE_ROUTE, packet.route_left_at)
    if packet.protocol in _FOREIGN[packet.version]:
        raise Drop(Reason.PROTOCOL_NOT_TRANSLATABLE)
    if packet.fragment:
        if packet.version == 6 and packet.protocol in _EXTENSION_HEADERS:
            raise Drop(Reason.HEADER_BEHIND_FRAGMENT)
        if packet.fragment.offset + packet.length > MAX_PAYLOAD:
            raise Drop(Reason.MALFORMED)


class Translator:
    def __init__(self, translation: TranslatorConfig, observer: Observer) -> None:
        self.translation, self.observer = translation, observer
        self.addresses = AddressMap(translation)
        self.reassembly = Reassembly(lambda fragment: observer.dropped(Reason.REASSEMBLY_FAILED, fragment))
        self._answers = own_errors.Answers(translation.errors_per_second, observer.counters)

    def translate(self, data: bytes, now: float) -> list[bytes]:
        """Returns what to send for one packet: its translation, an ICMP error, or nothing."""
        packet = None
        try:
            packet = parse(data)
            results = [build(result) for result in self._forward(packet, now)]
        except Drop as drop:
            self.observer.dropped(drop.reason, packet)
            return self._answers.answer(drop, packet, data, self._error_source(packet), now) if packet else []
        if packet.version == 4:
            self.observer.counters.to_ipv6 += 1
        else:
            self.observer.counters.to_ipv4 += 1
        return results

    def _forward(self, packet: Packet, now: float) -> list[Packet]:
        if not icmp.is_error(packet):  # A packet that cannot be mapped must take no room in the reassembly table.
            self.addresses.pair(packet)
        if packet.hop_limit <= self.translation.spends_hop:
            raise Drop(Reason.HOP_LIMIT_EXCEEDED)
        check_protocol(packet)
        results = [result for ready in self._completed(packet, now) for result in self._to_other_family(ready)]
        for result in results:
            result.hop_limit -= self.translation.spends_hop
            if self.translation.dscp is not None:
                result.traffic_class = (self.translation.dscp << 2) | (result.traffic_class & 3)
        return results

    def _completed(self, packet: Packet, now: float) -> list[Packet]:
        """Reassembles where a checksum needs it. ICMPv6's covers the whole length, and a new UDP one all the data."""
        settings = self.translation
        if packet.is_icmp and not packet.is_whole:
            if not settings.reassembles:
                raise Drop(Reason.ICMP_FRAGMENTED)
            datagram, whole = self.reassembly.add(packet, now)
            datagram.withheld.append(packet)
            return [whole] if whole else []
        if packet.version == 4 and packet.protocol == UDP:
            if packet.fragment and settings.reassembles and settings.computes_checksums:
                return zero_checksum.release(packet, self.reassembly, now)
            return [zero_checksum.completed(packet, settings.computes_checksums)]
        return [packet]

    def _to_other_family(self, packet: Packet) -> list[Packet]:
        if icmp.is_error(packet):
            return [self._relay_error(packet)]
        result = convert(packet, *self.addresses.pair(packet))
        if packet.version == 4:
            return fit_ipv6(result, packet.dont_fragment, self.translation)
        if self.addresses.is_hairpin(packet.destination):
            addresses = self.addresses.pair_to_ipv6(result.source, result.destination, hairpin=True)
            return fit_ipv6(convert(result, *addresses), result.dont_fragment, self.translation)
        if result.dont_fragment and result.size > self.translation.ipv4_mtu:
            raise Drop(Reason.TOO_BIG, max(MIN_IPV6_MTU, self.translation.ipv4_mtu + 20))
        return split(result, self.translation.ipv4_mtu)

    def _relay_error(self, packet: Packet, hairpin: bool = False) -> Packet:
        settings, (error, quoted) = self.translation, read_quote(packet)
        if packet.version == 4:
            pairs = self.addresses.error_to_ipv6(packet, quoted, hairpin)
            return convert_error(packet, error, quoted, pairs, settings, icmp.LARGEST_ERROR[6])
        pairs = self.addresses.error_to_ipv4(packet, quoted, int(settings.icmp_source))
        if self.addresses.is_hairpin(quoted.source):
            return self._relay_error(convert_error(packet, error, quoted, pairs, settings, 0xFFFF), hairpin=True)
        result = convert_error(packet, error, quoted, pairs, settings, min(icmp.LARGEST_ERROR[4], settings.ipv4_mtu))
        if result.source == int(settings.icmp_source):
            self.observer.counters.from_routers += 1
        if error.kind.type == icmp.TOO_BIG6:
            self.observer.path_narrowed(max(MIN_IPV6_MTU, error.kind.value))
        return result

    def _error_source(self, packet: Packet) -> int:
        source = int(self.translation.icmp_source)
        if packet.version == 4:
            return source
        # A CLAT owns no address in the provider's prefix, so its errors come from that of the host behind it.
        rule = None if self.translation.own_hosts_only else self.addresses.rule_for_ipv4(source)
        return rule.to_ipv6(source) if rule else packet.destination
