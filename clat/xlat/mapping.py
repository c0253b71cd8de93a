"""Looks addresses up, first in the explicit mappings by longest match (RFC 7757 §3.3), then in the RFC 6052 prefix."""

from collections.abc import Iterable
from ipaddress import IPv4Network
from typing import Generic, TypeVar

from clat.xlat.addresses import Eam, embedding, is_illegal_ipv4, is_illegal_ipv6
from clat.xlat.config import TranslatorConfig
from clat.xlat.drops import Drop, Reason
from clat.xlat.headers import Packet

T = TypeVar("T")
Pair = tuple[int, int]  # These are a source and a destination.


class PrefixTable(Generic[T]):
    """Finds the longest matching prefix, with one dictionary look-up for each length in use."""

    def __init__(self, bits: int, entries: Iterable[tuple[int, int, T]]) -> None:
        levels: dict[int, dict[int, T]] = {}
        for address, length, value in entries:
            levels.setdefault(bits - length, {})[address >> (bits - length)] = value
        self._bits = bits
        self._levels = sorted(levels.items())

    def find(self, address: int, longest: int = 128) -> T | None:
        for shift, level in self._levels:
            if self._bits - shift <= longest and (value := level.get(address >> shift)) is not None:
                return value
        return None


def network_table(networks: Iterable[IPv4Network]) -> PrefixTable[IPv4Network]:
    return PrefixTable(32, ((int(network.network_address), network.prefixlen, network) for network in networks))


class AddressMap:
    def __init__(self, translation: TranslatorConfig) -> None:
        rules = translation.rules
        self.explicit4 = PrefixTable(32, ((rule.ipv4, rule.length4, rule) for rule in rules if rule.maps_ipv4))
        self.explicit6 = PrefixTable(128, ((rule.ipv6, rule.length6, rule) for rule in rules if rule.maps_ipv6))
        self.pref64 = embedding(translation.pref64, "pref64") if translation.pref64 else None
        self._excluded = network_table(translation.excluded)
        self._pool = network_table(translation.pool)
        self._outside_pref64 = network_table(translation.outside_pref64)
        self._own_hosts_only = translation.own_hosts_only

    def _embedding_for(self, address: int) -> Eam | None:
        return None if self._outside_pref64.find(address) else self.pref64

    def rule_for_ipv4(self, address: int) -> Eam | None:
        return self.explicit4.find(address) or self._embedding_for(address)

    def rule_for_ipv6(self, address: int) -> Eam | None:
        if rule := self.explicit6.find(address):
            return rule
        if (rule := self.pref64) and (address ^ rule.ipv6) >> (128 - rule.length6) == 0:
            return self._embedding_for(rule.to_ipv4(address))
        return None

    def why_refused(self, address: int) -> Reason | None:
        """Returns a reason if pref64 must not map this IPv4 destination, and no explicit rule does."""
        if self._excluded.find(address):
            return None if self.explicit4.find(address) else Reason.DESTINATION_EXCLUDED
        return Reason.DESTINATION_NOT_MAPPED if self._pool.find(address) and not self.explicit4.find(address) else None

    def is_hairpin(self, address: int) -> bool:
        """Says whether an IPv6 address names, through pref64, a host that is on the IPv6 side (RFC 7757 §4.2.2)."""
        rule = self.rule_for_ipv6(address)
        return bool(rule and rule is self.pref64 and self.explicit4.find(rule.to_ipv4(address)))

    def pair(self, packet: Packet) -> Pair:
        """Maps the addresses of an ordinary packet, or raises the reason why not."""
        return (self.pair_to_ipv6 if packet.version == 4 else self.pair_to_ipv4)(packet.source, packet.destination)

    def pair_to_ipv6(self, source: int, destination: int, hairpin: bool = False) -> Pair:
        if is_illegal_ipv4(source):
            raise Drop(Reason.ILLEGAL_SOURCE)
        if is_illegal_ipv4(destination):
            raise Drop(Reason.ILLEGAL_DESTINATION)
        if not (rule := self._ipv4_side_rule(source, hairpin)):
            raise Drop(Reason.SOURCE_NOT_MAPPED)
        return rule.to_ipv6(source), self._destination_to_ipv6(destination)

    def pair_to_ipv4(self, source: int, destination: int) -> Pair:
        if is_illegal_ipv6(source):
            raise Drop(Reason.ILLEGAL_SOURCE)
        destination = self._destination_to_ipv4(destination)
        if not (rule := self.rule_for_ipv6(source)):
            raise Drop(Reason.SOURCE_NOT_MAPPED)
        if is_illegal_ipv4(source := rule.to_ipv4(source)):
            raise Drop(Reason.ILLEGAL_SOURCE)
        return source, destination

    def error_to_ipv6(self, error: Packet, quoted: Packet, hairpin: bool) -> tuple[Pair, Pair]:
        """Maps the outer and the quoted addresses. An illegal source passes, to aid debugging (RFC 7915 §4.1)."""
        if is_illegal_ipv4(error.destination):
            raise Drop(Reason.ILLEGAL_DESTINATION)
        destination = self._destination_to_ipv6(error.destination)
        sender, target = self.rule_for_ipv4(quoted.source), self._ipv4_side_rule(quoted.destination, hairpin)
        if not sender or not target:
            raise Drop(Reason.QUOTE_NOT_TRANSLATABLE)
        inner = sender.to_ipv6(quoted.source), target.to_ipv6(quoted.destination)
        # If the router's address has no IPv6 form, the error comes from the address of the host behind it.
        rule = None if error.source == quoted.destination else self._ipv4_side_rule(error.source, hairpin=False)
        return (rule.to_ipv6(error.source) if rule else inner[1], destination), inner

    def error_to_ipv4(self, error: Packet, quoted: Packet, icmp_source: int) -> tuple[Pair, Pair]:
        """Maps the outer and the quoted addresses. A source with no IPv4 form becomes `icmp_source` (RFC 6791)."""
        if is_illegal_ipv6(error.source):
            raise Drop(Reason.ILLEGAL_SOURCE)
        destination = self._destination_to_ipv4(error.destination)
        sender, target = self.rule_for_ipv6(quoted.source), self.rule_for_ipv6(quoted.destination)
        if not sender or not target:
            raise Drop(Reason.QUOTE_NOT_TRANSLATABLE)
        rule = self.rule_for_ipv6(error.source)
        source = rule.to_ipv4(error.source) if rule else icmp_source
        inner = sender.to_ipv4(quoted.source), target.to_ipv4(quoted.destination)
        return (icmp_source if is_illegal_ipv4(source) else source, destination), inner

    def _ipv4_side_rule(self, address: int, hairpin: bool) -> Eam | None:
        """Returns the rule for a host that is, or in a hairpin seems to be, on the IPv4 side (RFC 7757 §4.2.1)."""
        if hairpin:
            return self._embedding_for(address)
        return self.explicit4.find(address) if self._own_hosts_only else self.rule_for_ipv4(address)

    def _destination_to_ipv6(self, address: int) -> int:
        if reason := self.why_refused(address):
            raise Drop(reason)
        if not (rule := self.rule_for_ipv4(address)):
            raise Drop(Reason.DESTINATION_NOT_MAPPED)
        return rule.to_ipv6(address)

    def _destination_to_ipv4(self, address: int) -> int:
        if is_illegal_ipv6(address):
            raise Drop(Reason.ILLEGAL_DESTINATION)
        rule = self.rule_for_ipv6(address)
        if not rule or (self._own_hosts_only and rule is self.pref64 and not self.is_hairpin(address)):
            raise Drop(Reason.DESTINATION_NOT_MAPPED)
        if is_illegal_ipv4(result := rule.to_ipv4(address)):
            raise Drop(Reason.ILLEGAL_DESTINATION)
        if rule is self.pref64 and (reason := self.why_refused(result)):
            raise Drop(reason)
        return result
