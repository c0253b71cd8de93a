"""The planner of the clat role."""

from collections.abc import Iterator
from dataclasses import replace
from ipaddress import IPv4Interface, IPv4Network, IPv6Interface, IPv6Network

from clat.agent.role import Role
from clat.config.schema import Config
from clat.model.facts import Facts
from clat.model.kernel import Address, Route
from clat.model.learned import alive
from clat.model.plan import Plan
from clat.services.dns.plan import plan_dns
from clat.services.firewall.plan import collapsed, plan_firewall, plan_nat
from clat.services.lan import plan as lan
from clat.services.translator.sysctls import gateway_sysctls
from clat.services.translator.table import OWN_IPV4, address_rule, prefix_rules, translation
from clat.services.web.plan import plan_web
from clat.topology.mappings import MAX_ROUTES, sides
from clat.topology.mode import Chooser, Mode, is_blocked
from clat.topology.native_ipv4 import native_route, our_routes
from clat.topology.pref64 import choose_pref64, inquiries, why_none
from clat.topology.shortcut import plan_shortcut
from clat.topology.subnets import SubnetPlan, extend_uplink_prefix, lay_out
from clat.topology.uplink import Uplink, find_uplink, missing_routes
from clat.xlat.addresses import ALL_IPV4, Eam

FRAGMENT_OVERHEAD = 28  # a fragment must still fit once it has its Fragment Header


class Gateway(Role):
    def plan(self, config: Config, facts: Facts) -> Plan:
        return plan_gateway(config, facts)


def plan_gateway(config: Config, facts: Facts, translates: bool = True) -> Plan:
    """Without `translates`, only the router's jobs, for another role to build on."""
    kernel, uplink = facts.kernel, find_uplink(config, facts)
    layout = lay_out(config, facts, uplink)
    pref64 = choose_pref64(config, uplink, facts.now)
    nat64 = pref64.grant.prefix if pref64 else None
    native = native_route(config, kernel, uplink) if config.native_ipv4 == "yield" else None
    has_work = translates and bool(config.eam or config.pref64 == "none" or (nat64 and not native))
    mode = Chooser(config, facts, uplink, layout, nat64).choose() if has_work else Mode()
    may_extend = not (facts.provided or uplink.awaits_dhcpv6 or "shared" in (mode.name, config.mode))
    if uplink.is_point_to_point and may_extend:
        extend_uplink_prefix(config, uplink, layout)
    state, broken_step, reason = _state(config, uplink, nat64, native, mode)

    subnets = [address.network for address in kernel.ipv4_on(*config.lan)]
    near, far, has_too_many_routes = sides(config.eam if translates else (), (*subnets, IPv4Network(OWN_IPV4)))
    rules = _own_rules(mode, subnets)
    own = rules + near if mode.name or near else ()
    translated = collapsed([*filter(None, [mode.prefix]), *(rule.network6 for rule in own)])
    destinations = [network for network in far if own] + [ALL_IPV4] * bool(own and nat64 and state == "up")
    is_crowded = has_too_many_routes and own and ALL_IPV4 not in destinations
    ipv4_mtu = uplink.mtu - FRAGMENT_OVERHEAD

    announced = lan.announcements(config, facts, layout)
    nat = plan_nat(config, facts, mode, own, native.interface if native else None)
    shortcut, obstacle = plan_shortcut(config, facts, uplink, mode, nat64)
    table = translation(config, nat64, rules, uplink.mtu, facts.path_mtu)
    source = None if is_blocked(uplink, layout.source) else layout.source
    source = source or next((address.ip for address in uplink.addresses), None)
    pcp, dns_discovery = inquiries(config, uplink, pref64, source)
    lan_addresses = tuple(lan.addresses(facts, layout))
    return Plan(
        state=state,
        reason=reason,
        warning=f"the mappings need more than {MAX_ROUTES} routes, so none is added" if is_crowded else obstacle,
        broken_step=broken_step,
        expects_replies=True,
        lans=config.lan,
        source=source,
        resolvers=uplink.resolvers,
        delegation_is_unrouted=is_blocked(uplink, layout.source),
        mode=mode.name,
        mode_reason="; ".join(mode.reasons) if mode.name and mode.reasons else None,
        wan=uplink.name,
        pref64=pref64,
        delegated=layout.delegated,
        clat_prefix=mode.prefix,
        clat_address=mode.address,
        ipv4_mtu=ipv4_mtu if destinations else None,
        firewall=plan_firewall(config, facts, uplink.name, layout, announced, translated, nat, nat64, bool(shortcut)),
        diversion=shortcut,
        sysctls=tuple(gateway_sysctls(config, facts, uplink.name, mode)),
        translation=replace(table, shortcut=shortcut.link_index if shortcut else 0) if own else None,
        device_mtu=uplink.mtu,
        addresses=(*_own_addresses(config, facts, uplink, layout, bool(own)), *lan_addresses),
        proxies=tuple(Address(interface, IPv6Interface(address)) for interface, address in mode.defended),
        routes=(
            *lan.routes(config, facts, layout, announced),
            *(Route(prefix, config.device) for prefix in translated),
            *missing_routes(uplink, [*(grant.prefix for grant in layout.delegated), *translated], config.route.metric),
            *our_routes(config, kernel, uplink, destinations, ipv4_mtu),
        ),
        uplink=uplink.port,
        runs_dhcpv6=config.runs_dhcpv6,
        pcp=pcp,
        dns_discovery=dns_discovery,
        claim=mode.claim,
        probes=tuple(mode.probes),
        dns=plan_dns(config, facts, uplink, lan_addresses, nat64, source, bool(native)),
        web=plan_web(config, kernel, uplink.name),
        adverts=lan.adverts(config, facts, uplink, layout, announced, pref64),
        announced=announced,
    )


def _state(
    config: Config, uplink: Uplink, nat64: IPv6Network | None, native: Route | None, mode: Mode
) -> tuple[str, str | None, str | None]:
    """The state, the step that is broken, and the reason."""
    if native:
        return "standby", None, f"{native.interface} has IPv4 of its own"
    no_nat64 = why_none(config, uplink) if not nat64 and config.pref64 != "none" else None
    faults = {"uplink": uplink.fault, "pref64": no_nat64, "translator": mode.waiting_for}
    return next((("waiting", step, fault) for step, fault in faults.items() if fault), ("up", None, None))


def _own_rules(mode: Mode, subnets: list[IPv4Network]) -> tuple[Eam, ...]:
    if mode.prefix:
        return prefix_rules(mode.prefix, subnets)
    return (address_rule(mode.internal or mode.address),) if mode.address else ()


def _own_addresses(
    config: Config, facts: Facts, uplink: Uplink, layout: SubnetPlan, translates: bool
) -> Iterator[Address]:
    if translates:
        yield Address(config.device, IPv4Interface(OWN_IPV4))
    if layout.source and layout.translator and layout.source in layout.translator:
        yield Address(config.device, IPv6Interface(layout.source))
    if uplink.name and facts.kernel.is_enabled(uplink.name) and layout.holds_lease:
        for grant in alive(uplink.learned.lease.addresses, facts.now):
            yield Address(uplink.name, IPv6Interface(grant.address), needs_dad=True)
