"""The IPv6 router of the LANs: its addresses, its routes, and what it advertises."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from ipaddress import IPv6Address, IPv6Network

from clat.config.schema import Config
from clat.kernel.state import KernelState
from clat.model.addresses import is_unique_local
from clat.model.facts import Facts
from clat.model.kernel import Interface, Route
from clat.model.learned import FOREVER, AdvertisedPrefix, TimedPrefix
from clat.services.base import Planned
from clat.services.lan.problems import lan_problems
from clat.topology.lans import Lan
from clat.topology.topology import Topology

ON_LINK_METRIC = 128  # This comes before the kernel's 256, for a LAN that shares the uplink's prefix.


@dataclass(frozen=True)
class RaConfig:
    """What we advertise on one LAN."""

    interface: Interface
    is_default_router: bool = False
    prefixes: tuple[TimedPrefix, ...] = ()  # A stale one has lifetimes that have run out.
    routes: tuple[TimedPrefix, ...] = ()
    resolvers: tuple[TimedPrefix, ...] = ()
    pref64: tuple[TimedPrefix, ...] = ()
    mtu: int | None = None


@dataclass(frozen=True)
class LanPlan:
    advertisements: tuple[RaConfig, ...] = ()
    prefixes: tuple[AdvertisedPrefix, ...] = ()  # They are stored, so that they can be withdrawn after a reboot.


def plan_lans(config: Config, facts: Facts, topology: Topology) -> Planned[LanPlan]:
    advertisements: list[RaConfig] = []
    prefixes: list[AdvertisedPrefix] = []
    if config.advertises:
        for lan in topology.lans:
            prefixes += [_record(config, facts, topology, lan, subnet.prefix) for subnet in lan.prefixes]
            prefixes += lan.stale_prefixes
            if lan.interface and (lan.prefixes or lan.stale_prefixes) and _is_set_up(facts, lan):
                advertisements.append(_advertisement(config, facts, topology, lan, lan.interface))
    kernel = KernelState(
        addresses=tuple(address for lan in topology.lans for address in lan.addresses),
        routes=tuple(_on_link_routes(config, facts, topology)),
    )
    return Planned(
        LanPlan(tuple(advertisements), tuple(prefixes)),
        kernel,
        tuple(lan_problems(config, facts, topology)),
        review_at=min((prefix.stale_until for prefix in prefixes if prefix.stale_until), default=FOREVER),
    )


def _record(config: Config, facts: Facts, topology: Topology, lan: Lan, prefix: IPv6Network) -> AdvertisedPrefix:
    resolvers = (each.address for each in _resolvers(config, facts, topology, lan) if each.address in prefix)
    delegations = (each.prefix for each in topology.subnets.delegations if prefix.subnet_of(each.prefix))
    return AdvertisedPrefix(lan.name, prefix, resolver=next(resolvers, None), delegation=next(delegations, None))


def _is_set_up(facts: Facts, lan: Lan) -> bool:
    """Hosts that heard of a prefix in which the gateway has no address would send their packets into a void."""
    return not lan.addresses or not all(facts.cannot_have(IPv6Address(each.value.ip)) for each in lan.addresses)


def _on_link_routes(config: Config, facts: Facts, topology: Topology) -> Iterator[Route]:
    for lan in topology.lans:
        if not facts.kernel.takes_ipv6(lan.name):
            continue
        for subnet in topology.subnets.assigned.get(lan.name, ()):
            yield Route(subnet.prefix, lan.name, ON_LINK_METRIC)
        # A stale prefix keeps its route, so that the filter's ICMPv6 error reaches a host that still uses it.
        for stale in lan.stale_prefixes:
            if not _has_moved(stale.prefix, config, facts, topology):
                yield Route(stale.prefix, lan.name, ON_LINK_METRIC)


def _has_moved(prefix: IPv6Network, config: Config, facts: Facts, topology: Topology) -> bool:
    """Whether a prefix that a LAN has lost is now in use somewhere else."""
    subnets = topology.subnets
    if prefix == subnets.translator or (config.clat_prefix and prefix.subnet_of(config.clat_prefix)):
        return True
    if any(subnet.prefix == prefix for assigned in subnets.assigned.values() for subnet in assigned):
        return True
    return any(route.destination == prefix and route.interface for route in facts.kernel.foreign_routes(6))


def _advertisement(config: Config, facts: Facts, topology: Topology, lan: Lan, interface: Interface) -> RaConfig:
    uplink = topology.uplink
    withdrawn = tuple(TimedPrefix(stale.prefix, valid_until=0, preferred_until=0) for stale in lan.stale_prefixes)
    has_global_prefix = any(not is_unique_local(subnet.prefix) for subnet in lan.prefixes)
    resolvers = _resolvers(config, facts, topology, lan) if lan.prefixes else ()
    stale_resolvers = (IPv6Network(stale.resolver) for stale in lan.stale_prefixes if stale.resolver)
    stale_routes = (stale.delegation for stale in lan.stale_prefixes if stale.delegation)
    # PREF64 must not run out before the router does (RFC 8781 §4.1). If we lose the prefix, we withdraw it.
    pref64 = topology.nat64_prefix if lan.prefixes and not lan.ipv4_is_tunnelled else None
    return RaConfig(
        interface,
        is_default_router=has_global_prefix and facts.has_filter and not uplink.problem,  # RFC 7084, G-4 and ULA-5
        prefixes=lan.prefixes + withdrawn,
        routes=_and_withdrawn(topology.subnets.delegations, stale_routes),  # RFC 7084, L-3
        resolvers=_and_withdrawn(resolvers, stale_resolvers),
        pref64=(TimedPrefix(pref64),) if pref64 else (),
        mtu=uplink.mtu if uplink.mtu < facts.kernel.links[lan.name].mtu else None,
    )


def _and_withdrawn(current: tuple[TimedPrefix, ...], stale: Iterable[IPv6Network]) -> tuple[TimedPrefix, ...]:
    """Hosts hold what came with a stale prefix for as long as they hold that prefix, even if we have rebooted."""
    kept = {each.prefix for each in current}
    return current + tuple(TimedPrefix(prefix, 0, 0) for prefix in dict.fromkeys(stale) if prefix not in kept)


def _resolvers(config: Config, facts: Facts, topology: Topology, lan: Lan) -> tuple[TimedPrefix, ...]:
    """Returns our own address if the DNS proxy listens on the LANs, and otherwise the provider's resolvers."""
    if not config.serves_dns or config.dns.listen:
        return tuple(TimedPrefix(IPv6Network(resolver)) for resolver in topology.uplink.routed_resolvers)
    if assigned := topology.subnets.assigned.get(lan.name):  # The address lasts as long as its prefix does.
        return (replace(assigned[0], prefix=IPv6Network(topology.subnets.own_address(assigned[0].prefix))),)
    own = [address.value.ip for address in facts.kernel.ipv6_on(lan.name) if not address.temporary]
    for subnet in lan.prefixes:
        for address in own:
            if address in subnet.prefix:
                return (TimedPrefix(IPv6Network(address)),)
    return ()
