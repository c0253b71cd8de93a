"""Address look-up: the explicit mappings by longest match (RFC 7757 §3.3), then the RFC 6052 prefix."""

from collections.abc import Iterable
from ipaddress import IPv4Network
from typing import Generic, TypeVar

from clat.xlat.addresses import Rule, embedding, is_illegal_ipv4, is_illegal_ipv6
from clat.xlat.drops import Drop, Reason
from clat.xlat.translation import Translation

T = TypeVar("T")


class PrefixTable(Generic[T]):
    """Longest-prefix match, at one dictionary look-up for each length in use."""

    def __init__(self, bits: int, entries: Iterable[tuple[int, int, T]]) -> None:
        levels: dict[int, dict[int, T]] = {}
        for address, length, value in entries:
            levels.setdefault(bits - length, {})[address >> bits - length] = value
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
    def __init__(self, translation: Translation) -> None:
        rules = translation.rules
        self.explicit4 = PrefixTable(32, ((rule.ipv4, rule.length4, rule) for rule in rules if rule.maps_ipv4))
        self.explicit6 = PrefixTable(128, ((rule.ipv6, rule.length6, rule) for rule in rules if rule.maps_ipv6))
        self.pref64 = embedding(translation.pref64, "pref64") if translation.pref64 else None
        self._excluded = network_table(translation.excluded)
        self._own_hosts_only = translation.own_hosts_only

    def rule_for_ipv4(self, address: int) -> Rule | None:
        return self.explicit4.find(address) or self.pref64

    def rule_for_ipv6(self, address: int) -> Rule | None:
        if rule := self.explicit6.find(address):
            return rule
        rule = self.pref64
        return rule if rule and (address ^ rule.ipv6) >> 128 - rule.length6 == 0 else None

    def is_excluded(self, address: int) -> bool:
        return self._excluded.find(address) is not None and not self.explicit4.find(address)

    def pair_to_ipv6(self, source: int, destination: int) -> tuple[int, int]:
        """Maps the addresses of an ordinary packet, or raises the reason why not."""
        if is_illegal_ipv4(source):
            raise Drop(Reason.ILLEGAL_SOURCE)
        if is_illegal_ipv4(destination):
            raise Drop(Reason.ILLEGAL_DESTINATION)
        source_rule, destination_rule = self.rule_for_ipv4(source), self.rule_for_ipv4(destination)
        if not source_rule or (self._own_hosts_only and source_rule is self.pref64):
            raise Drop(Reason.SOURCE_NOT_MAPPED)
        if self.is_excluded(destination):
            raise Drop(Reason.DESTINATION_EXCLUDED)
        if not destination_rule:
            raise Drop(Reason.DESTINATION_NOT_MAPPED)
        return source_rule.to_ipv6(source), destination_rule.to_ipv6(destination)

    def pair_to_ipv4(self, source: int, destination: int) -> tuple[int, int]:
        if is_illegal_ipv6(source):
            raise Drop(Reason.ILLEGAL_SOURCE)
        if is_illegal_ipv6(destination):
            raise Drop(Reason.ILLEGAL_DESTINATION)
        source_rule, destination_rule = self.rule_for_ipv6(source), self.rule_for_ipv6(destination)
        if not destination_rule or (self._own_hosts_only and destination_rule is self.pref64):
            raise Drop(Reason.DESTINATION_NOT_MAPPED)
        if not source_rule:
            raise Drop(Reason.SOURCE_NOT_MAPPED)
        source, destination = source_rule.to_ipv4(source), destination_rule.to_ipv4(destination)
        if is_illegal_ipv4(source):
            raise Drop(Reason.ILLEGAL_SOURCE)
        if is_illegal_ipv4(destination):
            raise Drop(Reason.ILLEGAL_DESTINATION)
        return source, destination
