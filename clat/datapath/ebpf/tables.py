"""A Translation as the contents of the maps in tables.h."""

from collections.abc import Mapping
from struct import Struct

from clat.xlat.addresses import Eam, embedding
from clat.xlat.config import TranslatorConfig
from clat.xlat.mapping import AddressMap

_RULE = Struct("=QQIIB??5x")
_SETTINGS = Struct("=32sQQIII?BBB16s16sI4x")
_LENGTH = Struct("=I")
_FOR_PYTHON = _RULE.pack(0, 0, 0, 0, 0, False, True)


def _halves(address: int) -> tuple[int, int]:
    return divmod(address, 1 << 64)


def _value(rule: Eam) -> bytes:
    return _RULE.pack(*_halves(rule.ipv6), rule.ipv4, rule.suffix_mask, rule.shift, rule.skips_u, False)


def _key(address: int, length: int, size: int) -> bytes:
    return _LENGTH.pack(length) + address.to_bytes(size)


def contents(translation: TranslatorConfig) -> dict[str, Mapping[bytes, bytes]]:
    addresses = AddressMap(translation)
    rules4, rules6 = {}, {}
    pref64 = translation.pref64
    for gap in [embedding(pref64, "pref64", network) for network in translation.outside_pref64 if pref64]:
        if not addresses.explicit6.find(gap.ipv6, gap.length6):
            rules6[_key(gap.ipv6, gap.length6, 16)] = _FOR_PYTHON
    for network in translation.excluded + translation.pool + translation.outside_pref64:
        first = int(network.network_address)
        if not addresses.explicit4.find(first, network.prefixlen):
            rules4[_key(first, network.prefixlen, 4)] = _FOR_PYTHON
    for rule in translation.rules:
        value = _value(rule)
        if rule.maps_ipv4:
            rules4[_key(rule.ipv4, rule.length4, 4)] = value
        if rule.maps_ipv6:
            rules6[_key(rule.ipv6, rule.length6, 16)] = value
    settings = _SETTINGS.pack(
        _value(addresses.pref64) if addresses.pref64 else _FOR_PYTHON,
        *_halves(int(translation.pref64.netmask) if translation.pref64 else 0),
        translation.ipv6_mtu,
        translation.split_above,
        translation.ipv4_mtu,
        translation.own_hosts_only,
        *translation.traffic_class_bits,
        translation.fragment_header | translation.computes_checksums << 1 | bool(translation.rewrite) << 2,
        *(prefix.to_bytes(12) for prefix in translation.rewrite or (0, 0)),
        translation.shortcut,
    )
    return {"rules4": rules4, "rules6": rules6, "settings": {bytes(4): settings}}
