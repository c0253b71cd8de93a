"""Reads and checks the explicit address mappings (RFC 7757 §3.2, §5)."""

from collections.abc import Iterator, Sequence

from clat.config import values
from clat.config.tables import Fault, entries_of, known_keys, read_value
from clat.xlat.addresses import Eam
from clat.xlat.config import TranslatorConfig
from clat.xlat.mapping import AddressMap

MAX_MAPPINGS = 500_000
_direction = values.one_of("both", "4to6", "6to4")


def read_mapping(table: object) -> Eam:
    entry = known_keys(table, ("ipv4", "ipv6", "direction"), required=("ipv4", "ipv6"))
    direction = read_value("direction", entry["direction"], _direction) if "direction" in entry else "both"
    rule = Eam(
        *read_value("ipv4", entry["ipv4"], lambda value: values.prefix_bits(value, 4)),
        *read_value("ipv6", entry["ipv6"], lambda value: values.prefix_bits(value, 6)),
        maps_ipv4=direction != "6to4",
        maps_ipv6=direction != "4to6",
    )
    if rule.shift < 0:
        hint = f"make the IPv6 prefix /{96 + rule.length4} or shorter"
        raise Fault((), f"the suffix of {rule.network4} is longer than that of {rule.network6}; {hint}")
    return rule


def refuse_duplicates(rules: Sequence[Eam]) -> None:
    seen4, seen6 = set(), set()
    for index, rule in enumerate(rules):
        key4, key6 = (rule.ipv4, rule.length4), (rule.ipv6, rule.length6)
        if rule.maps_ipv4 and key4 in seen4:
            raise Fault((index,), f"{rule.network4} is mapped twice; remove one of the two")
        if rule.maps_ipv6 and key6 in seen6:
            raise Fault((index,), f"{rule.network6} is mapped twice; remove one of the two")
        if rule.maps_ipv4:
            seen4.add(key4)
        if rule.maps_ipv6:
            seen6.add(key6)


def read_mappings(value: object) -> tuple[Eam, ...]:
    rules = entries_of(read_mapping, MAX_MAPPINGS)(value)
    refuse_duplicates(rules)
    return rules


def overlaps(rules: tuple[Eam, ...]) -> Iterator[str]:
    """Yields a warning for each overlap. Overlaps are legal, but a reply may then be mapped by another rule."""
    addresses = AddressMap(TranslatorConfig(rules))
    for rule in rules:
        if rule.maps_ipv4 and (wider := addresses.explicit4.find(rule.ipv4, rule.length4 - 1)):
            yield f"{rule.network4} overlaps {wider.network4}; the longer match wins"
        elif rule.maps_ipv6 and (wider := addresses.explicit6.find(rule.ipv6, rule.length6 - 1)):
            yield f"{rule.network6} overlaps {wider.network6}; the longer match wins"
