"""The planner of the clat role."""

from collections.abc import Iterator
from ipaddress import IPv4Interface, IPv4Network, IPv6Address, IPv6Interface, IPv6Network

from clat.config.schema import Config
from clat.model.facts import Facts
from clat.model.kernel import Address, Route
from clat.model.line import alive
from clat.model.plan import Plan
from clat.plan import lan
from clat.plan.firewall import collapsed, plan_firewall
from clat.plan.pref64 import choose_pref64, inquiries, why_none
from clat.plan.prefixes import Layout, lay_out, neutral_prefix
from clat.plan.table import OWN_IPV4, prefix_rules, translation
from clat.plan.uplink import Uplink, find_uplink, missing_routes
from clat.xlat.addresses import ALL_IPV4, Rule

FRAGMENT_OVERHEAD = 28  # a fragment must still fit once it has its Fragment Header


def plan_gateway(config: Config, facts: Facts) -> Plan:
    uplink = find_uplink(config, facts)
    layout = lay_out(config, facts, uplink)
    pref64 = choose_pref64(config, uplink, facts.now)
    nat64 = pref64.grant.prefix if pref64 else None
    source = _own_source(config, layout, uplink)
    announced = lan.announcements(config, facts, layout)
    subnets = [address.network for address in facts.kernel.ipv4_on(*config.lan)]

    clat_prefix = config.clat_prefix or (layout.translator and neutral_prefix(layout.translator, nat64))
    rules = prefix_rules(clat_prefix, subnets) if clat_prefix else ()
    reason = uplink.fault
    if not reason and not nat64 and config.pref64 != "none":
        reason = why_none(config, uplink)
    if not reason and not rules:
        reason = f"no prefix is delegated on {uplink.name}"

    near, far = _sides(config.eam, subnets)
    inward = collapsed([*filter(None, [clat_prefix]), *(rule.network6 for rule in near)])
    outward = [rule.network4 for rule in far] if rules else []
    if nat64 and not reason:
        outward.append(ALL_IPV4)
    ipv4_mtu = uplink.mtu - FRAGMENT_OVERHEAD
    pcp, dns_discovery = inquiries(config, uplink, pref64, source)
    return Plan(
        state="waiting" if reason else "up",
        reason=reason,
        mode="prefix" if rules else None,
        wan=uplink.name,
        pref64=pref64,
        delegated=layout.delegated,
        clat_prefix=clat_prefix,
        ipv4_mtu=ipv4_mtu if outward else None,
        firewall=plan_firewall(config, facts, uplink.name, layout, announced, rules + near),
        sysctls=tuple(_sysctls(config, facts, uplink)),
        translation=translation(config, nat64, rules, uplink.mtu, facts.path_mtu) if rules else None,
        device_mtu=uplink.mtu,
        addresses=(
            Address(config.device, IPv4Interface(OWN_IPV4)),
            *_uplink_addresses(config, facts, uplink, layout, source),
            *lan.addresses(facts, layout),
        ),
        routes=(
            *lan.routes(facts, layout, announced),
            *(Route(prefix, config.device) for prefix in inward),
            *missing_routes(uplink, [*(grant.prefix for grant in layout.delegated), *inward], config.route.metric),
            *_ipv4_routes(config, outward, ipv4_mtu),
        ),
        uplink=uplink.port,
        runs_dhcpv6=config.runs_dhcpv6,
        pcp=pcp,
        dns_discovery=dns_discovery,
        adverts=lan.adverts(config, facts, uplink, layout, announced, pref64),
        announced=announced,
    )


def _sides(mappings: tuple[Rule, ...], subnets: list[IPv4Network]) -> tuple[tuple[Rule, ...], tuple[Rule, ...]]:
    """Those that give a host of ours an IPv6 address, and those that give an IPv6 server an IPv4 one."""
    ours = [*subnets, IPv4Network(OWN_IPV4)]
    is_near = [any(rule.network4.subnet_of(subnet) for subnet in ours) for rule in mappings]
    near = tuple(rule for rule, holds in zip(mappings, is_near, strict=True) if holds)
    return near, tuple(rule for rule, holds in zip(mappings, is_near, strict=True) if not holds)


def _own_source(config: Config, layout: Layout, uplink: Uplink) -> IPv6Address | None:
    """From the delegation if there is one, since some providers do not route the uplink's own prefix."""
    best = layout.delegated[0].prefix if layout.delegated else IPv6Network("::")
    for subnets in layout.lans.values():
        if subnets[0].prefix.subnet_of(best):
            return lan.own_address(subnets[0])
    if layout.translator:
        return layout.translator.network_address + (1 << 56 | 1)  # beside the /96, whose bits 64-71 are zero
    return next((address.ip for address in uplink.addresses), None)


def _uplink_addresses(
    config: Config, facts: Facts, uplink: Uplink, layout: Layout, source: IPv6Address | None
) -> Iterator[Address]:
    if source and layout.translator and source in layout.translator:
        yield Address(config.device, IPv6Interface(source))
    if uplink.name and facts.kernel.is_enabled(uplink.name) and layout.holds_lease:
        for grant in alive(uplink.learned.lease.addresses, facts.now):
            yield Address(uplink.name, IPv6Interface(grant.address), needs_detection=True)


def _ipv4_routes(config: Config, destinations: list[IPv4Network], mtu: int) -> list[Route]:
    # Our errors pass the reverse-path filter only if their source is routed here.
    networks = [*destinations, IPv4Network(config.translator.icmp_source)] if destinations else []
    return [Route(network, config.device, config.route.metric, config.route.table, mtu) for network in networks]


def _sysctls(config: Config, facts: Facts, uplink: Uplink) -> Iterator[tuple[str, int]]:
    for link in facts.kernel.links.values():  # first, or forwarding deletes the routes that routers advertised
        is_affected = not facts.forwarded_before and link.name not in (*config.lan, config.device, "lo")
        if link.accept_ra and (link.name == uplink.name or is_affected):
            yield f"ipv6/conf/{link.name}/accept_ra", 2
    yield "ipv6/conf/all/forwarding", 1
    if config.lan:
        yield "ipv4/ip_forward", 1
    yield f"ipv4/conf/{config.device}/rp_filter", 2
    for family in "ipv4", "ipv6":  # the TUN has no carrier while the agent is dead, yet eBPF forwards
        yield f"{family}/conf/{config.device}/ignore_routes_with_linkdown", 0
