"""The planner of the siit role: a border relay (RFC 7755), an edge relay (RFC 7756), IVI, or a GW64."""

from dataclasses import replace
from ipaddress import IPv4Interface, IPv4Network, IPv6Interface, IPv6Network

from clat.agent.role import Role
from clat.config.schema import Config
from clat.model.facts import Facts
from clat.model.kernel import Address, Kernel, Route
from clat.model.learned import TimedPrefix
from clat.model.plan import Plan, Pref64
from clat.roles.relay import LAST_RESORT, borrowed_address, link_fault, links_with_routes, relay_plan
from clat.services.firewall.plan import collapsed
from clat.services.translator.table import translation
from clat.topology.mappings import MAX_ROUTES, Sides, sides
from clat.xlat.addresses import ALL_IPV4, Eam
from clat.xlat.config import MIN_IPV6_MTU


class Siit(Role):
    def plan(self, config: Config, facts: Facts) -> Plan:
        kernel, pref64 = facts.kernel, config.fixed_pref64
        own = [
            each.value.ip for each in kernel.addresses if each.value.version == 4 and each.interface != config.device
        ]
        here = [
            *map(IPv4Network, (*own, *config.ipv4_address)),
            *(each.network for each in kernel.ipv4_on(*config.lan)),
        ]
        split = sides(config.eam, () if config.ipv4_pool else tuple(here), config.ipv4_pool)
        versions = (6,) if split.near and not config.lan else (4, 6)
        fault = link_fault(config, kernel, versions)
        if not pref64 and not config.eam:
            fault = "there is nothing to translate by; set pref64, or add mappings"
        plan = relay_plan(config, facts, fault, versions)
        ipv6_mtu = max([link.ipv6_mtu for link in links_with_routes(kernel, 6)[:1]] + [MIN_IPV6_MTU])
        table = translation(config, pref64, (), min(ipv6_mtu, 0xFFFF))
        if not config.translator.ipv4_mtu and 4 in versions and (links := links_with_routes(kernel, 4)):
            table = replace(table, ipv4_mtu=min(links[0].mtu, 0xFFFF - 20))
        plan = replace(
            plan,
            summary=f"{'edge' if split.near else 'border'} relay with {len(config.eam):,} mappings",
            pref64=Pref64(TimedPrefix(pref64), "config") if pref64 else None,
            ipv4_mtu=min(table.ipv4_mtu, table.ipv6_mtu - 20),
            translation=table,
            device_mtu=min(max(table.ipv6_mtu, table.ipv4_mtu + 20), 0xFFFF),  # the translator names the true limits
        )
        if fault:
            return plan
        plan = _as_edge(config, kernel, plan, split) if split.near else _as_border(config, plan, split)
        if not config.ipv4_address:
            plan = replace(plan, addresses=(*plan.addresses, *borrowed_address(config, kernel)))
        prefixes = tuple(
            IPv6Network(r.destination)
            for r in plan.routes
            if r.interface == config.device and r.destination.version == 6
        )
        firewall = plan.firewall and replace(
            plan.firewall, translated=collapsed(prefixes), tracks_ipv6=config.may_track_ipv6
        )
        return replace(plan, firewall=firewall)


def _to_device(config: Config, networks: list[IPv4Network], mtu: int | None = None) -> list[Route]:
    networks = [*networks, IPv4Network(config.translator.icmp_source)]
    return [Route(network, config.device, config.route.metric, config.route.table, mtu) for network in networks]


def _as_border(config: Config, plan: Plan, split: Sides) -> Plan:
    """A mapping of all IPv4, as in IVI, plays the part of the prefix, and the pool holds the IPv6 side's hosts."""
    everything = [rule for rule in config.eam if not rule.length4]
    networks = split.routes if not everything else sides(_without(config.eam, everything), (), config.ipv4_pool).routes
    prefixes = [*filter(None, [config.fixed_pref64]), *(rule.network6 for rule in everything)]
    # A pool address that no host has must not follow the wider route back into the translator.
    absent = [
        IPv6Network((rule.to_ipv6(int(pool[0])), rule.length6 + pool.prefixlen))
        for rule in everything
        for pool in config.ipv4_pool
    ]
    routes = [
        *_to_device(config, [*config.ipv4_pool, *networks]),
        *(Route(prefix, config.device) for prefix in prefixes),
        *(Route(prefix, None, LAST_RESORT) for prefix in absent),
    ]
    crowded = f"the mappings need more than {MAX_ROUTES} routes, so none is added; cover them with ipv4_pool"
    return replace(plan, routes=(*plan.routes, *routes), warning=crowded if split.has_too_many_routes else None)


def _without(rules: tuple[Eam, ...], unwanted: list[Eam]) -> tuple[Eam, ...]:
    return tuple(rule for rule in rules if rule not in unwanted)


def _as_edge(config: Config, kernel: Kernel, plan: Plan, split: Sides) -> Plan:
    """A service address on a neighbours' link is answered for; any other must be routed here."""
    on_link = [
        route
        for route in kernel.foreign_routes(6)
        if route.interface and not route.gateway and route.destination.prefixlen
    ]
    services = [IPv6Interface(rule.ipv6) for rule in split.near[:MAX_ROUTES] if rule.length6 == 128]
    proxies = [
        Address(str(route.interface), each) for each in services for route in on_link if each.ip in route.destination
    ]
    answering = [(f"ipv6/neigh/{name}/proxy_delay", 0) for name in dict.fromkeys(each.interface for each in proxies)]
    routes = [
        *_to_device(config, [ALL_IPV4], plan.ipv4_mtu),  # RFC 7756 §4.2
        *(Route(prefix, config.device) for prefix in collapsed(rule.network6 for rule in split.near)[:MAX_ROUTES]),
    ]
    return replace(
        plan,
        sysctls=(*plan.sysctls, *[("ipv6/conf/all/proxy_ndp", 1)] * bool(proxies), *answering),
        addresses=(*plan.addresses, *(Address(config.device, IPv4Interface(each)) for each in config.ipv4_address)),
        proxies=tuple(dict.fromkeys(proxies)),
        routes=(*plan.routes, *routes),
    )
