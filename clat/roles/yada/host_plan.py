"""The planner of a host, whose programs get other realms through the device."""

from dataclasses import replace
from ipaddress import IPv4Address, IPv4Interface, IPv4Network, IPv6Address, IPv6Interface

from clat.config.schema import Config
from clat.model.facts import Facts
from clat.model.firewall import IngressRedirect
from clat.model.kernel import Address, Link, Route
from clat.model.plan import Dns, Plan
from clat.roles.config import full
from clat.roles.relay import link_fault, links_with_routes, relay_plan
from clat.roles.yada.addresses import Double
from clat.roles.yada.settings import ENVELOPE_SIZE, Settings, settings_for
from clat.services.dns.config import DnsSettings
from clat.services.dns.plan import plan_dns
from clat.services.firewall.plan import collapsed
from clat.topology.uplink import find_uplink
from clat.xlat.config import MIN_IPV6_MTU


def plan_host(config: Config, facts: Facts) -> Plan:
    kernel, chosen = facts.kernel, full(config).yada
    version = 4 if chosen.outside == "ipv4" else 6
    link = kernel.links.get(config.wan) if config.wan else next(iter(links_with_routes(kernel, version)), None)
    found = [each.ip for each in kernel.ipv4_on(link.name) if not each.is_link_local] if link else []
    own = list(config.ipv4_address) or found
    fault = link_fault(config, kernel, (version,))
    fault = fault or (None if own else "this host has no IPv4 address; give it one, or set ipv4_address")
    hosts = collapsed([*map(IPv4Network, own), *(each.network for each in kernel.ipv4_on(*config.lan))])
    mtu = max(MIN_IPV6_MTU, min(0xFFFF, (link.mtu if version == 4 else link.ipv6_mtu) if link else 0))
    settings = settings_for(config, hosts, mtu, facts.path_mtu)

    forwarded = (4,) * bool(config.lan) + (6,) * (version == 6)
    plan = relay_plan(replace(config, dns=DnsSettings(), wan=link.name if link else None), facts, fault, forwarded)
    is_alone = version == 6 and not (config.lan or facts.forwarded_before)
    plan = replace(
        plan,
        summary=f"host {', '.join(map(str, own))} in realm {', '.join(map(str, chosen.realm))}",
        ipv4_mtu=settings.ipv6_mtu - ENVELOPE_SIZE,
        firewall=plan.firewall and replace(plan.firewall, forwards_only_translated=is_alone),
        sysctls=(*plan.sysctls, (f"ipv4/conf/{config.device}/forwarding", 1)),  # and so for none of the neighbours
        translation=settings,
        device_mtu=settings.ipv6_mtu,
        dns=_dns(config, facts),
    )
    if fault or not link:
        return plan
    # Even if the link has them too: without an address, the device would fail the reverse-path filter.
    plan = replace(plan, addresses=tuple(Address(config.device, IPv4Interface(each)) for each in own))
    return _from_outside(config, facts, settings, link, _from_inside(config, settings, own, plan))


def _dns(config: Config, facts: Facts) -> Dns | None:
    config = replace(config, dns=replace(config.dns, enabled=config.dns.enabled is not False))
    return plan_dns(config, facts, find_uplink(config, facts), (), None, None, has_native_ipv4=True)


def _from_inside(config: Config, settings: Settings, own: list[IPv4Address], plan: Plan) -> Plan:
    chosen, device = full(config).yada, config.device
    routes = [Route(IPv4Network(settings.icmp_source), device)]  # or our errors fail the reverse-path filter
    if chosen.inside == "ipv4":
        routes.append(Route(chosen.pool, device, mtu=plan.ipv4_mtu, preferred_source=own[0]))
        return replace(plan, routes=tuple(routes))
    doubles = (Double(realm, int(host)) for realm in settings.realms for host in own)
    ours = [IPv6Address(settings.addressing.to_ipv6(each)) for each in doubles]
    routes.append(Route(chosen.yatt_space, device, preferred_source=ours[0]))
    addresses = (Address(device, IPv6Interface(each)) for each in ours)
    return replace(plan, addresses=(*plan.addresses, *addresses), routes=tuple(routes))


def _from_outside(config: Config, facts: Facts, settings: Settings, link: Link, plan: Plan) -> Plan:
    if full(config).yada.outside == "ipv4":  # they come to an address of the kernel's own, which no route can take away
        device = facts.kernel.links[config.device]
        return replace(
            plan,
            diversion=IngressRedirect(link.name, link.index, device.index, full(config).yada.shaft, settings.hosts),
        )
    prefixes = (
        settings.addressing.prefix(Double(realm, int(hosts.network_address)), hosts.prefixlen)
        for realm in settings.realms
        for hosts in settings.hosts
    )
    return replace(plan, routes=(*plan.routes, *(Route(prefix, config.device) for prefix in prefixes)))
