"""Which clients run on the uplink, and what the uplink needs of the kernel."""

from collections.abc import Iterator
from dataclasses import dataclass
from ipaddress import IPv6Address, IPv6Interface, IPv6Network

from clat.config.schema import Config
from clat.kernel.state import KernelState
from clat.model.addresses import ALL_IPV6, is_routable
from clat.model.facts import Facts
from clat.model.kernel import LAST_RESORT, Address, Interface, Route
from clat.model.learned import FOREVER, ProbeResult, alive
from clat.model.names import Pref64Source
from clat.services.base import Planned
from clat.services.wan.config import Dhcpv6Settings
from clat.topology.mode import Probe, TentativeAddress
from clat.topology.pref64 import Pref64
from clat.topology.topology import Topology
from clat.topology.uplink import MAX_RESOLVERS, Uplink
from dnsproxy.settings import DNS_PORT


@dataclass(frozen=True)
class DiscoveryTarget:
    """Whom to ask for the NAT64 prefix, and from which of our addresses. None leaves the source to the kernel."""

    servers: tuple[IPv6Address, ...]
    sources: tuple[IPv6Address | None, ...]


@dataclass(frozen=True)
class WanPlan:
    uplink: str | None = None
    interface: Interface | None = None  # While it is None, no client runs.
    has_router: bool = False
    dhcpv6: Dhcpv6Settings | None = None  # It is None where our client is switched off.
    asks_dhcpv6_for_pref64: bool = False
    pcp: DiscoveryTarget | None = None
    dns: DiscoveryTarget | None = None
    own_dns: DiscoveryTarget | None = None
    dad: TentativeAddress | None = None
    probes: tuple[Probe, ...] = ()
    delegation_probe: ProbeResult | None = None  # It says whether the provider routes the best delegation.
    duplicates: tuple[IPv6Address, ...] = ()  # These addresses of the uplink have failed duplicate address detection.


def plan_wan(config: Config, facts: Facts, topology: Topology) -> Planned[WanPlan]:
    uplink = topology.uplink
    # Without its proxy entry, a probe gets no answer, and we would blame the provider for that.
    can_probe = facts.has_filter and topology.translation.proxy not in facts.refused_addresses
    duplicates = (each for each in facts.kernel.duplicate_addresses if each.interface == uplink.name)
    plan = WanPlan(
        uplink=uplink.name,
        interface=uplink.interface,
        has_router=not uplink.problem,
        dhcpv6=config.dhcpv6 if config.runs_dhcpv6 else None,
        asks_dhcpv6_for_pref64=Pref64Source.DHCPV6 in config.discovery.sources,
        pcp=pcp_target(config, uplink, topology.source),
        dns=dns_target(config, uplink, topology.source, topology.pref64),
        own_dns=own_dns_target(config, facts, uplink, topology.source, topology.pref64),
        dad=topology.translation.dad,
        probes=topology.translation.probes if can_probe else (),
        delegation_probe=uplink.learned.probe_result(topology.subnets.source),
        duplicates=tuple(IPv6Address(each.value.ip) for each in duplicates),
    )
    kernel = KernelState(
        addresses=tuple(_leased_addresses(facts, topology)),
        routes=(*_unreachable_routes(topology), *_default_routes(config, topology)),
    )
    review_at = min((time for time in facts.learned.deadlines() if time > facts.now), default=FOREVER)
    return Planned(plan, kernel, review_at=review_at)


def _discovers_by(source: Pref64Source, config: Config, uplink: Uplink) -> bool:
    return config.pref64 == "auto" and source in config.discovery.sources and not uplink.problem


def pcp_target(config: Config, uplink: Uplink, source: IPv6Address | None) -> DiscoveryTarget | None:
    server = config.discovery.pcp_server or uplink.learned.information.pcp_server or uplink.router
    if not (_discovers_by(Pref64Source.PCP, config, uplink) and server and source):
        return None
    return DiscoveryTarget((server,), (source,))


def dns_target(
    config: Config, uplink: Uplink, source: IPv6Address | None, chosen: Pref64 | None
) -> DiscoveryTarget | None:
    # DNS comes last of what a provider can announce (RFC 9872 §3.1).
    has_better_source = chosen and chosen.is_announced and chosen.source is not Pref64Source.DNS
    if has_better_source or not (_discovers_by(Pref64Source.DNS, config, uplink) and uplink.resolvers):
        return None
    return DiscoveryTarget(uplink.resolvers, _dns_sources(uplink, source))


def own_dns_target(
    config: Config, facts: Facts, uplink: Uplink, source: IPv6Address | None, chosen: Pref64 | None
) -> DiscoveryTarget | None:
    """Where the provider has no NAT64, the user may have chosen a public one by naming its DNS64."""
    is_needed = uplink.learned.provider_has_had_time(facts.now) and not (chosen and chosen.is_announced)
    named = (*(each.address for each in config.dns.upstreams if each.port == DNS_PORT), *facts.system_resolvers)
    outside = (each for each in named if isinstance(each, IPv6Address) and is_routable(IPv6Network(each)))
    servers = tuple(dict.fromkeys(each for each in outside if each not in uplink.resolvers))[:MAX_RESOLVERS]
    if not (is_needed and servers and _discovers_by(Pref64Source.DNS, config, uplink)):
        return None
    return DiscoveryTarget(servers, _dns_sources(uplink, source))


def _dns_sources(uplink: Uplink, source: IPv6Address | None) -> tuple[IPv6Address | None, ...]:
    """Some providers route only the delegation and some forget to, so we ask from there and from the uplink in turn."""
    if uplink.best_address and uplink.best_address != source:
        return source, uplink.best_address
    return (source,)


def _leased_addresses(facts: Facts, topology: Topology) -> Iterator[Address]:
    uplink = topology.uplink
    if uplink.name and facts.kernel.takes_ipv6(uplink.name) and topology.subnets.holds_lease:
        for leased in alive(uplink.learned.lease.addresses, facts.now):
            yield Address(uplink.name, IPv6Interface(leased.address), needs_dad=True)


def _unreachable_routes(topology: Topology) -> Iterator[Route]:
    """The unused part of a delegation must not follow the default route back to the provider (RFC 7084, WPD-5)."""
    if topology.subnets.holds_lease:
        for delegation in topology.subnets.delegations:
            yield Route(delegation.prefix, None, LAST_RESORT)


def _default_routes(config: Config, topology: Topology) -> Iterator[Route]:
    """Adds a default route where there is none, or where the others' serve only certain sources, as on OpenWrt."""
    uplink, metric = topology.uplink, config.route.metric
    if uplink.problem or not uplink.link:
        return
    if not uplink.default_routes:
        yield Route(ALL_IPV6, uplink.name, metric, gateway=uplink.router)
        return
    delegated = (delegation.prefix for delegation in topology.subnets.delegations)
    for ours in (*delegated, *topology.mappings.ipv6_prefixes):
        is_served = any(ours.subnet_of(route.source or ALL_IPV6) for route in uplink.default_routes)
        if not is_served:
            yield Route(ALL_IPV6, uplink.name, metric, gateway=uplink.router, source=ours)
