"""What the operators' roles share: they sit between links that someone else configures."""

from dataclasses import replace
from ipaddress import IPv4Interface

from clat.config.schema import Config
from clat.model.facts import Facts
from clat.model.firewall import Firewall, Pinhole
from clat.model.kernel import Address, Kernel, Link
from clat.model.plan import Plan
from clat.roles.gateway import plan_gateway
from clat.services.translator.sysctls import device_sysctls, ipv6_forwarding
from clat.services.web.plan import plan_web

STEERED_TABLE = 464
LAST_RESORT = 1 << 20  # a metric behind everyone's


def links_with_routes(kernel: Kernel, version: int) -> list[Link]:
    """Those that are up and lead somewhere, the default route's first."""
    routes = sorted(kernel.foreign_routes(version), key=lambda route: route.destination.prefixlen > 0)
    useful = (r for r in routes if r.interface and not (r.destination.is_link_local or r.destination.is_multicast))
    links = (kernel.links[str(route.interface)] for route in useful)
    return [link for link in dict.fromkeys(links) if link.carrier and not link.is_ours and link.name != "lo"]


def link_fault(config: Config, kernel: Kernel, versions: tuple[int, ...]) -> str | None:
    for name in filter(None, (config.wan, *config.lan)):
        if name not in kernel.links or not kernel.links[name].carrier:
            return f"{name} is down"
    return next(
        (f"no link with an IPv{each} route is up" for each in versions if not links_with_routes(kernel, each)), None
    )


def borrowed_address(config: Config, kernel: Kernel) -> tuple[Address, ...]:
    """On a device without an IPv4 address, even the loose reverse-path filter is strict. So it shares one of ours."""
    links = [*config.lan, *(link.name for link in links_with_routes(kernel, 4))]
    found = [each.ip for name in links for each in kernel.ipv4_on(name) if not each.is_link_local]
    return tuple(Address(config.device, IPv4Interface(each)) for each in found[:1])


def relay_plan(config: Config, facts: Facts, fault: str | None, versions: tuple[int, ...]) -> Plan:
    """A start for the role's own plan. While it waits, the device is down, which tells a routing daemon."""
    has_jobs = config.runs_dhcpv6 or config.advertises or config.serves_dns
    base = plan_gateway(config, facts, translates=False) if has_jobs else Plan(wan=config.wan, lans=config.lan)
    openings = tuple(Pinhole(each.protocol, each.port, each.to) for each in config.firewall.open)
    firewall = base.firewall or Firewall(
        config.device, config.wan, guards_native=config.filters_native, openings=openings
    )
    sysctls = [*ipv6_forwarding(config, facts, config.wan)] if 6 in versions else []
    return replace(
        base,
        state="waiting" if fault else "up",
        reason=fault,
        broken_step="uplink" if fault else None,
        expects_replies=False,
        firewall=replace(firewall, guards_translated=bool(config.firewall.enabled)),
        sysctls=(*sysctls, *[("ipv4/ip_forward", 1)] * (4 in versions), *device_sysctls(config.device)),
        device_is_up=not fault,
        web=plan_web(config, facts.kernel, config.wan),
    )
