"""Keeps translated packets on the uplink while a VPN takes the IPv6 default route.

An IPv4 packet has been through everybody's rules before it reaches the translator. If they sent it there, it was meant
for the uplink, as a VPN's own encrypted packets are. Its IPv6 form must not be routed into that VPN again. Our rule
matches only what comes out of the translator, so native IPv6 still goes wherever the VPN wants it.

The kernel routes more slowly once there is any rule, so we add ours only while someone else's could interfere.
"""

from ipaddress import IPv6Network

from clat.config.schema import Config
from clat.kernel.state import KernelState
from clat.model.kernel import OUR_TABLE, IpRule, Kernel, Route
from clat.topology.nat64_route import routes_covering, users_detour
from clat.topology.topology import Topology
from clat.topology.uplink import Uplink

USUAL_PRIORITY = 464
MAIN_RULE_PRIORITY = 32766
MAX_RULES = 16  # Replies get a rule for at most this many of our prefixes.


def keep_on_uplink(config: Config, kernel: Kernel, topology: Topology) -> KernelState:
    uplink, pref64, ours = topology.uplink, topology.nat64_prefix, topology.mappings.ipv6_prefixes[:MAX_RULES]
    if not pref64 or not ours or uplink.problem:
        return KernelState()
    earlier_rules = [
        rule.priority for rule in kernel.ip_rules if rule.version == 6 and rule.priority < MAIN_RULE_PRIORITY
    ]
    # wg-quick gives its rules no priority, and the kernel then puts them first. So we move ahead of whoever comes.
    priority = max(0, min([USUAL_PRIORITY, *(each - 1 for each in earlier_rules)]))

    routes: list[Route] = []
    rules: list[IpRule] = []
    if earlier_rules:  # Replies must reach the translator, whatever table those rules lead to.
        routes += [Route(prefix, config.device, table=OUR_TABLE) for prefix in ours]
        rules += [IpRule(None, OUR_TABLE, destination=prefix, priority=priority) for prefix in ours]
    main_leads_elsewhere = any(route.interface != uplink.name for route in routes_covering(kernel, pref64))
    if (earlier_rules or main_leads_elsewhere) and not users_detour(kernel, uplink, pref64):
        routes += _routes_to_nat64(kernel, uplink, pref64)
        rules.append(IpRule(config.device, OUR_TABLE, destination=pref64, priority=priority))
    return KernelState(routes=tuple(routes), ip_rules=tuple(rules))


def _routes_to_nat64(kernel: Kernel, uplink: Uplink, pref64: IPv6Network) -> list[Route]:
    own = next((route for route in routes_covering(kernel, pref64) if route.interface == uplink.name), None)
    way_out = Route(pref64, uplink.name, table=OUR_TABLE, gateway=own.gateway if own else uplink.router)
    # A part of the prefix that someone has routed by itself is left to their route.
    inside = (IPv6Network(route.destination) for route in kernel.foreign_routes_of_any_table(6))
    parts = dict.fromkeys(each for each in inside if each != pref64 and each.subnet_of(pref64))
    return [way_out, *(Route(part, None, table=OUR_TABLE, is_throw=True) for part in parts)]
