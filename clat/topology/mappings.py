"""Which side of the translator each explicit mapping's host is on, and the routes that follow. Tables get large."""

from functools import lru_cache
from ipaddress import IPv4Address, IPv4Network, summarize_address_range
from itertools import islice
from typing import NamedTuple

from clat.xlat.addresses import Eam
from clat.xlat.mapping import network_table

MAX_ROUTES = 512


class Sides(NamedTuple):
    near: tuple[Eam, ...]  # an IPv4 host here gets an IPv6 address
    routes: tuple[IPv4Network, ...]  # for the others, by which an IPv6 host gets an IPv4 address
    has_too_many_routes: bool


@lru_cache(2)
def sides(rules: tuple[Eam, ...], here: tuple[IPv4Network, ...], routed_anyway: tuple[IPv4Network, ...] = ()) -> Sides:
    local, covered = network_table(here), network_table(routed_anyway)
    near, far = [], []
    for rule in rules:
        if local.find(rule.ipv4, rule.length4):
            near.append(rule)
        elif rule.maps_ipv4 and not covered.find(rule.ipv4, rule.length4):
            far.append((rule.ipv4, rule.ipv4 | rule.suffix_mask))
    spans: list[list[int]] = []
    for first, last in sorted(far):
        if spans and first <= spans[-1][1] + 1:
            spans[-1][1] = max(spans[-1][1], last)
        else:
            spans.append([first, last])
    networks = (each for span in spans for each in summarize_address_range(*map(IPv4Address, span)))
    routes = tuple(islice(networks, MAX_ROUTES + 1))
    is_too_many = len(routes) > MAX_ROUTES
    return Sides(tuple(near), () if is_too_many else routes, is_too_many)
