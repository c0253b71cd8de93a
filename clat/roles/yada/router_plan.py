"""The planner of a shaft router: `lan` leads into its realm, and `wan` into the shaft."""

from dataclasses import replace
from ipaddress import IPv4Network, IPv6Network
from typing import TypeVar

from clat.config.schema import Config
from clat.model.facts import Facts
from clat.model.firewall import DropRule
from clat.model.kernel import IpRule, Network, Route
from clat.model.plan import Plan
from clat.roles.config import full
from clat.roles.relay import LAST_RESORT, STEERED_TABLE, borrowed_address, link_fault, relay_plan
from clat.roles.yada.addresses import Double
from clat.roles.yada.settings import settings_for
from clat.xlat.config import MIN_IPV6_MTU

N = TypeVar("N", IPv4Network, IPv6Network)


def plan_router(config: Config, facts: Facts) -> Plan:
    chosen, links = full(config).yada, facts.kernel.links
    versions = (4, 6) if "ipv6" in (chosen.inside, chosen.outside) else (4,)
    fault = link_fault(config, facts.kernel, ())
    mtu = min((links[name].mtu for name in (config.wan, *config.lan) if name in links), default=0)
    settings = settings_for(config, (), max(MIN_IPV6_MTU, min(mtu, 0xFFFF)), facts.path_mtu)
    plan = relay_plan(config, facts, fault, versions)
    plan = replace(
        plan,
        summary=f"shaft router of realm {', '.join(map(str, chosen.realm))}",
        # A realm's address comes as a source from inside, though its route leads to our device.
        sysctls=(*plan.sysctls, *((f"ipv4/conf/{name}/rp_filter", 2) for name in config.lan)),
        translation=settings,
        device_mtu=settings.ipv6_mtu,
    )
    if fault:
        return plan
    errors = Route(IPv4Network(settings.icmp_source), config.device)  # or ours fail the reverse-path filter
    plan = replace(plan, addresses=borrowed_address(config, facts.kernel), routes=(errors,))
    plan = _attract(config, plan, chosen.shaft, list(map(IPv4Network, chosen.realm)))
    if 6 in versions:
        prefixes = [settings.addressing.prefix(Double(realm, 0), 0) for realm in settings.realms]
        plan = _attract(config, plan, chosen.yatt_space, prefixes)
    return plan


def _attract(config: Config, plan: Plan, whole: N, ours: list[N]) -> Plan:
    """The main table leads to the device only what the device never sends, so nothing can loop."""
    family: str = f"ipv{whole.version}"
    others: tuple[Network, ...] = _without(whole, ours)

    def route(destination: Network, is_sent_by_us: bool) -> Route:
        return Route(destination, None, LAST_RESORT) if is_sent_by_us else Route(destination, config.device)

    routes: list[Route] = [
        route(whole, full(config).yada.outside == family),
        *(route(each, full(config).yada.inside == family == "ipv6") for each in ours),
        *(Route(each, config.device, table=STEERED_TABLE) for each in others),
    ]
    # The device cannot tell which side a packet came from. In these two cases it would guess wrong.
    bans = (
        DropRule(config.lan, others, tuple(ours)),
        DropRule((str(config.wan),), (whole,), others, only_to_device=True),
    )
    return replace(
        plan,
        firewall=plan.firewall and replace(plan.firewall, bans=plan.firewall.bans + (bans if others else ())),
        routes=(*plan.routes, *routes),
        ip_rules=(*plan.ip_rules, *(IpRule(name, STEERED_TABLE, whole.version) for name in config.lan)),
    )


def _without(whole: N, parts: list[N]) -> tuple[N, ...]:
    rest = [whole]
    for part in parts:
        rest = [piece for each in rest for piece in (each.address_exclude(part) if part.subnet_of(each) else [each])]
    return tuple(sorted(rest))
