"""Turns the output of `nft -j` into a RuleSet. libnftables-json(5) describes the format.

Whatever is not understood becomes UNKNOWN_MATCH or Action.UNKNOWN, and so can never make a drop certain.
"""

import json
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from ipaddress import ip_address, ip_network
from typing import Any

from clat.kernel.other_tables import XtMatches
from clat.services.other_firewalls import xt
from clat.services.other_firewalls.rules import (
    HAS_REVERSE_PATH,
    ICMP,
    ICMPV6,
    REVERSE_PATH,
    TCP,
    UDP,
    UNKNOWN_MATCH,
    Action,
    Chain,
    Match,
    Rule,
    RuleSet,
    Span,
    Values,
    exactly,
)
from clat.wire.nd import ROUTER_SOLICITATION

_LISTING_START = re.compile(r'\s*\{\s*"nftables"\s*:\s*\[\s*')
_SEPARATOR = re.compile(r"\s*,?\s*")
_NOT_UNDERSTOOD = KeyError, IndexError, TypeError, ValueError, AttributeError

_ACTIONS = {
    "accept": Action.ACCEPT,
    "masquerade": Action.ACCEPT,
    "snat": Action.ACCEPT,
    "drop": Action.DROP,
    "reject": Action.DROP,
    "return": Action.RETURN,
    "jump": Action.JUMP,
    "goto": Action.GOTO,
}
_WITHOUT_EFFECT = "counter", "log", "continue", "ct helper", "ct timeout", "flow"
_MAY_END_THE_RULE = "limit", "quota", "meter", "set", "ct count"
_XT_ACTIONS = {"REJECT": Action.DROP, "MASQUERADE": Action.ACCEPT, "SNAT": Action.ACCEPT}
_XT_WITHOUT_EFFECT = "LOG", "NFLOG", "TRACE", "AUDIT", "MARK", "CONNMARK", "TCPMSS", "CHECKSUM", "DSCP", "TOS", "SET"

_META_FIELDS = {"iif": "iifname", "oif": "oifname", "protocol": "nfproto"}
_HEADER_FIELDS = {"protocol": "l4proto", "nexthdr": "l4proto", "hoplimit": "ttl", "type": "icmp type"}
_NAMED_FIELDS = "iifname", "oifname", "nfproto", "ct state", "ct status", "daddr type", "pkttype"
_FAMILIES = {"ip": "ipv4", "ip6": "ipv6"}
_PROTOCOLS = {"icmp": ICMP, "igmp": 2, "tcp": TCP, "udp": UDP, "dccp": 33, "gre": 47, "esp": 50, "ah": 51}
_PROTOCOLS |= {"icmpv6": ICMPV6, "ipv6-icmp": ICMPV6, "sctp": 132, "udplite": 136}
_OTHER_ICMP_TYPE = 0  # We ask about router solicitations alone, so all other names can share a number.


def parse_listing(listing: str, tables: Collection[str], xt_matches: XtMatches) -> RuleSet:
    """Keeps only `tables`. Raises ValueError if the listing is not nft's."""
    chains: RuleSet = {}
    shared: dict[Match, Match] = {}  # Most matches occur in many rules, and are kept once.
    try:
        for kind, item in _objects(listing):
            if kind not in ("chain", "rule") or (table := f"{item['family']} {item['table']}") not in tables:
                continue
            if kind == "chain":
                chains[table, item["name"]] = _chain(table, item)
                continue
            options = xt.Options(xt_matches.get((table, item.get("handle")), []))
            for rule in _rules(item["expr"], options):
                matches = tuple(shared.setdefault(match, match) for match in rule.matches)
                chains[table, item["chain"]].rules.append(rule._replace(matches=matches))
    except (*_NOT_UNDERSTOOD, RecursionError) as error:
        raise ValueError(f"nft's JSON is not as expected ({error!r:.80})") from None
    return chains


def _objects(listing: str) -> Iterator[tuple[str, Any]]:
    """Decodes one object at a time, because the whole tree would take ten times the memory of its text."""
    decoder, found = json.JSONDecoder(), _LISTING_START.match(listing)
    if not found:
        raise ValueError("no listing")
    while found and listing[found.end()] != "]":
        entry, end = decoder.raw_decode(listing, found.end())
        yield from entry.items()
        found = _SEPARATOR.match(listing, end)


def _chain(table: str, item: Any) -> Chain:
    return Chain(
        table,
        item["name"],
        hook=item.get("hook"),
        priority=int(item.get("prio", 0)),
        is_nat=item.get("type") == "nat",
        policy=Action.DROP if item.get("policy") == "drop" else Action.ACCEPT,
    )


def _rules(statements: list[Any], options: xt.Options) -> list[Rule]:
    """A rule without a verdict gives none, and a verdict map gives one for each of its elements."""
    matches: list[Match] = []
    for statement in statements:
        try:
            [(kind, body)] = statement.items()
            if kind == "match":
                matches += _matches(body["left"], body["op"], body["right"])
            elif kind == "xt" and body["type"] == "match":
                matches += options.next_matches(body["name"])
            elif kind in _MAY_END_THE_RULE:
                matches.append(UNKNOWN_MATCH)
            elif kind == "vmap":
                return list(_verdict_map(tuple(matches), body))
            elif not _is_without_effect(kind, body):
                return [_rule(tuple(matches), kind, body)]
        except _NOT_UNDERSTOOD:
            return [Rule(tuple(matches), Action.UNKNOWN)]
    return []


def _is_without_effect(kind: str, body: Any) -> bool:
    if kind == "xt":
        return body["name"] in _XT_WITHOUT_EFFECT
    if kind == "mangle":  # We never claim to know a mark, a priority, a DSCP or a TCP option.
        key = body["key"]
        changes_header = "payload" in key and key["payload"].get("field") not in ("dscp", "ecn")
        return not changes_header and key != {"meta": {"key": "pkttype"}}
    return kind in _WITHOUT_EFFECT


def _rule(matches: tuple[Match, ...], kind: str, body: Any) -> Rule:
    action = _XT_ACTIONS.get(body["name"]) if kind == "xt" else _ACTIONS.get(kind)
    target = str(body["target"]) if action in (Action.JUMP, Action.GOTO) else ""
    return Rule(matches, action or Action.UNKNOWN, target)


def _verdict_map(matches: tuple[Match, ...], body: Any) -> Iterator[Rule]:
    """A named map's elements are not listed, and that raises an error like anything else that is not understood."""
    for key, verdict in body["data"]["set"]:
        [(kind, target)] = verdict.items()
        if kind != "continue":
            yield _rule((*matches, *_matches(body["key"], "==", key)), kind, target)


def _matches(left: Any, operator: str, right: Any) -> list[Match]:
    """`tcp dport != 22` holds for TCP alone, so a match on a header brings a match on its protocol with it."""
    implied: list[Match] = []
    with suppress(*_NOT_UNDERSTOOD):
        if "concat" in left and operator == "==":
            return _concatenation(left["concat"], right)
        if "saddr" in left.get("fib", {}).get("flags", ()):
            asks_for_any_route = left["fib"]["result"] == "oif" and operator == "==" and isinstance(right, bool)
            return [HAS_REVERSE_PATH._replace(is_negated=not right) if asks_for_any_route else REVERSE_PATH]
        implied = _protocol_of(left)
        field = _field(left)
        if operator in ("==", "!=") and isinstance(right, dict) and "|" in right:
            return [UNKNOWN_MATCH]  # This compares with all of the flags at once, and not with any one of them.
        if operator in ("==", "!=", "in", "!"):
            return [*implied, Match(field, _values(field, right), is_negated=operator in ("!=", "!"))]
        below = {"<": right - 1, ">=": right - 1, "<=": right, ">": right}[operator]
        return [*implied, Match(field, ((-1, below),), is_negated=operator.startswith(">"))]
    return [*implied, UNKNOWN_MATCH]


def _concatenation(parts: list[Any], right: Any) -> list[Match]:
    """Each part must be among its own column's values. With several rows, that is necessary but not sufficient."""
    rows = [_bare(row)["concat"] for row in right.get("set", [right])]
    matches = []
    for index, part in enumerate(parts):
        matches += _matches(part, "==", [row[index] for row in rows])
    return matches if len(rows) == 1 else [*matches, UNKNOWN_MATCH]


def _protocol_of(left: Any) -> list[Match]:
    protocol = left.get("payload", {}).get("protocol")
    if protocol in _FAMILIES:
        return [Match("nfproto", (_FAMILIES[protocol],))]
    return [Match("l4proto", exactly(_PROTOCOLS[protocol]))] if protocol in _PROTOCOLS else []


def _field(left: Any) -> str:
    match left:
        case {"meta": {"key": str(key)}}:
            return _META_FIELDS.get(key, key)
        case {"ct": {"key": "state" | "status" as key}}:
            return f"ct {key}"
        case {"fib": {"result": "type", "flags": ["daddr"] | "daddr"}}:
            return "daddr type"
        case {"payload": {"protocol": "ip" | "ip6" | "tcp" | "udp" | "th" | "icmp" | "icmpv6", "field": str(name)}}:
            return _HEADER_FIELDS.get(name, name)
    raise ValueError(left)


def _bare(element: Any) -> Any:
    """An element with a counter or a comment is wrapped."""
    return element["elem"]["val"] if isinstance(element, dict) and "elem" in element else element


def _values(field: str, right: Any) -> Values:
    right = _bare(right)
    if isinstance(right, dict) and right.keys() & {"set", "|"}:
        right = right.get("set") or right["|"]
    if isinstance(right, list):
        return tuple(value for each in right for value in _values(field, each))
    if field not in _NAMED_FIELDS:
        return (_span(field, right),)
    if right.startswith("@") or right.isdecimal():  # These are a named set, and the index of an interface that is gone.
        raise ValueError(right)
    return (_FAMILIES.get(right, right) if field == "nfproto" else right,)


def _span(field: str, value: Any) -> Span:
    match value:
        case {"range": [first, last]}:
            if field == "icmp type":  # Its names have no order here.
                return int(first), int(last)
            return _span(field, first)[0], _span(field, last)[1]
        case {"prefix": {"addr": address, "len": length}}:
            network = ip_network((address, length), strict=False)
            return int(network.network_address), int(network.broadcast_address)
        case int():
            number = value
        case str() if field == "l4proto":
            number = _PROTOCOLS[value]
        case str() if field == "icmp type" and not value.startswith("@"):
            number = ROUTER_SOLICITATION if value == "nd-router-solicit" else _OTHER_ICMP_TYPE
        case _:
            number = int(ip_address(value))
    return number, number
