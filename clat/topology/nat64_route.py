"""How the NAT64 prefix is routed, as far as other people's routes and rules show it."""

from ipaddress import IPv6Network

from clat.model.kernel import MAIN_TABLE, Kernel, Route
from clat.topology.uplink import Uplink

_SHORTEST_DELIBERATE = 16  # A wider route is a part of a default route, and says nothing about the NAT64.


def routes_covering(kernel: Kernel, pref64: IPv6Network) -> list[Route]:
    """Returns those of the main table that the kernel would choose between. There are several only if they tie."""
    routes = [each for each in kernel.foreign_routes(6) if each.interface and _covers(each, pref64)]
    best = min(map(_rank, routes), default=None)
    return [route for route in routes if _rank(route) == best]


def users_detour(kernel: Kernel, uplink: Uplink, pref64: IPv6Network) -> str | None:
    """Returns where the user has routed the NAT64 prefix itself, if that is not the uplink.

    A VPN that covers the prefix among everything else does not count, because it would never carry native IPv4's
    packets to its own endpoint either.
    """
    if any(rule.destination == pref64 for rule in kernel.ip_rules):
        return "an ip rule"
    for route in kernel.foreign_routes_of_any_table(6):
        if route.destination == pref64 and route.table != MAIN_TABLE and route.interface not in (None, uplink.name):
            return route.interface
    for route in routes_covering(kernel, pref64):
        is_deliberate = route.destination.prefixlen >= _SHORTEST_DELIBERATE and not kernel.link_of(route).is_vpn
        if route.interface != uplink.name and (route.destination == pref64 or is_deliberate):
            return route.interface
    return None


def _covers(route: Route, prefix: IPv6Network) -> bool:
    return prefix.subnet_of(IPv6Network(route.destination))


def _rank(route: Route) -> tuple[int, int]:
    return -route.destination.prefixlen, route.metric
