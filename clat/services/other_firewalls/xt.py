"""The options of the iptables matches that firewalls commonly use. Each layout is a structure of the kernel's API."""

import struct
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress

from clat.kernel.other_tables import XtMatch
from clat.services.other_firewalls.rules import REVERSE_PATH, UNKNOWN_MATCH, Match

# These are from linux/netfilter/xt_conntrack.h, xt_state.h, xt_addrtype.h, xt_multiport.h and xt_tcpudp.h.
XT_CONNTRACK_STATE = 1 << 0
XT_CONNTRACK_STATE_ALIAS = 1 << 13
XT_CONNTRACK_STATE_SNAT = 1 << 6
XT_ADDRTYPE_INVERT_DEST = 0x2
XT_MULTI_PORTS = 15
XT_INV_SRCPT = 0x1
XT_INV_DSTPT = 0x2
_STATE_BITS = {"invalid": 1 << 0, "established": 1 << 1, "related": 1 << 2, "new": 1 << 3, "untracked": 1 << 8}
_ADDRESS_TYPE_BITS = {"unicast": 1 << 1, "local": 1 << 2, "broadcast": 1 << 3, "multicast": 1 << 5}


class Options:
    """The matches of one rule as netlink gave them, in the order in which nft lists them too."""

    def __init__(self, matches: Iterable[XtMatch]) -> None:
        self._matches = iter(matches)

    def next_matches(self, listed_name: str) -> list[Match]:
        name, revision, data = next(self._matches, ("", 0, b""))
        if listed_name == "rpfilter":
            return [REVERSE_PATH]
        if name == listed_name:  # They differ if the rule has changed between the two reads.
            with suppress(KeyError, IndexError, struct.error):
                return _DECODERS[name, revision](data)
        return [UNKNOWN_MATCH]


def _names(bits: Mapping[str, int], mask: int) -> tuple[str, ...]:
    return tuple(name for name, bit in bits.items() if mask & bit)


def _conntrack(data: bytes) -> list[Match]:
    """The flags follow eight addresses, two times, a protocol and four ports. None of our flows has destination NAT."""
    tested, inverted, states = struct.unpack_from("=146xHHH", data)
    matches = []
    if tested & XT_CONNTRACK_STATE:
        state = Match("ct state", _names(_STATE_BITS, states), bool(inverted & XT_CONNTRACK_STATE))
        matches.append(UNKNOWN_MATCH if states & XT_CONNTRACK_STATE_SNAT else state)
    if tested & ~(XT_CONNTRACK_STATE | XT_CONNTRACK_STATE_ALIAS):
        matches.append(UNKNOWN_MATCH)
    return matches


def _addrtype(data: bytes) -> list[Match]:
    source, destination, flags = struct.unpack_from("=HHI", data)
    if source or flags & ~XT_ADDRTYPE_INVERT_DEST:
        return [UNKNOWN_MATCH]
    return [Match("daddr type", _names(_ADDRESS_TYPE_BITS, destination), is_negated=bool(flags))]


def _multiport(data: bytes) -> list[Match]:
    side, count, *numbers, begins_range, inverted = struct.unpack_from(f"=BB{XT_MULTI_PORTS}H{XT_MULTI_PORTS}sB", data)
    spans = tuple((numbers[at], numbers[at + 1 if begins_range[at] else at]) for at in range(count))
    return [Match(("sport", "dport")[side], spans, bool(inverted))]


def _ports(ends: tuple[int, ...], inverted: int) -> list[Match]:
    source = Match("sport", ((ends[0], ends[1]),), bool(inverted & XT_INV_SRCPT))
    return [source, Match("dport", ((ends[2], ends[3]),), bool(inverted & XT_INV_DSTPT))]


def _udp(data: bytes) -> list[Match]:
    *ends, inverted = struct.unpack_from("=4HB", data)
    return _ports(tuple(ends), inverted)


def _tcp(data: bytes) -> list[Match]:
    *ends, option, flag_mask, _, inverted = struct.unpack_from("=4H4B", data)
    matches = _ports(tuple(ends), inverted)
    return [*matches, UNKNOWN_MATCH] if option or flag_mask else matches


def _icmp6(data: bytes) -> list[Match]:
    kind, lowest_code, _, inverted = struct.unpack_from("=4B", data)
    if lowest_code:  # A router solicitation has the code 0.
        return [UNKNOWN_MATCH] if inverted else [Match("icmp type")]
    return [Match("icmp type", ((kind, kind),), bool(inverted))]


def _hop_limit(data: bytes) -> list[Match]:
    mode, limit = struct.unpack_from("=BB", data)
    equal, below, above = ((limit, limit),), ((-1, limit - 1),), ((limit + 1, 256),)
    by_mode = Match("ttl", equal), Match("ttl", equal, is_negated=True), Match("ttl", below), Match("ttl", above)
    return [by_mode[mode]]


_DECODERS: dict[tuple[str, int], Callable[[bytes], list[Match]]] = {
    ("addrtype", 1): _addrtype,
    ("comment", 0): lambda _: [],
    ("conntrack", 2): _conntrack,
    ("conntrack", 3): _conntrack,
    ("hl", 0): _hop_limit,
    ("icmp6", 0): _icmp6,
    ("multiport", 1): _multiport,
    ("rt", 0): lambda _: [Match("nfproto")],  # It needs a routing header, so it holds for none of our packets.
    ("tcp", 0): _tcp,
    ("udp", 0): _udp,
}
