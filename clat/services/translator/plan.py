"""What the CLAT needs of the kernel: the TUN with its mappings, the routes into it, and forwarding."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from ipaddress import IPv4Interface, IPv4Network

from clat.config.schema import Config
from clat.kernel.state import Device, KernelState, Sysctl
from clat.model.addresses import OWN_IPV4
from clat.model.facts import Facts
from clat.model.kernel import Address, Route
from clat.model.names import Side, Step
from clat.model.problem import Problem, warning
from clat.services import forwarding
from clat.services.base import Planned
from clat.services.translator.routes import ipv4_routes
from clat.services.translator.table import translator_config
from clat.topology.mappings import MAX_ROUTES
from clat.topology.topology import Topology
from clat.xlat.addresses import ALL_IPV4
from clat.xlat.config import TranslatorConfig

# The IPv6 header is 20 bytes longer, and a fragment must still fit once it has its Fragment Header of 8.
FRAGMENT_OVERHEAD = 28

TOO_MANY_ROUTES = warning(
    "too-many-routes",
    Step.TRANSLATOR,
    Side.LOCAL,
    "Route the mapped IPv4 addresses to the translator's device yourself.",
)


@dataclass(frozen=True)
class TranslatorPlan:
    ipv4_mtu: int | None = None  # It is None while no IPv4 route leads to us.


def plan_translator(config: Config, facts: Facts, topology: Topology) -> Planned[TranslatorPlan]:
    uplink, mappings = topology.uplink, topology.mappings
    destinations = _ipv4_destinations(topology)
    ipv4_mtu = uplink.mtu - FRAGMENT_OVERHEAD
    proxies = (topology.translation.proxy,) if topology.translation.proxy else ()
    forwards_for_itself_alone = not config.lan and not facts.forwarded_before and bool(mappings.ipv6_prefixes)
    kernel = KernelState(
        firewall_rules=(forwarding.forward_only_through(config.device),) if forwards_for_itself_alone else (),
        sysctls=tuple(_sysctls(config, facts, topology, proxies)),
        addresses=tuple(_device_addresses(config, topology)),
        proxies=proxies,
        routes=(
            *(Route(prefix, config.device) for prefix in mappings.ipv6_prefixes),
            *ipv4_routes(config, facts.kernel, uplink, destinations, ipv4_mtu),
        ),
        device=Device(uplink.mtu, translator=_translator(config, facts, topology)),
        redirect=topology.shortcut.redirect,
    )
    plan = TranslatorPlan(ipv4_mtu if destinations else None)
    return Planned(plan, kernel, tuple(_problems(topology, destinations)))


def _ipv4_destinations(topology: Topology) -> list[IPv4Network]:
    """Without a route, LAN hosts get "network unreachable" at once, which is kinder than a time-out."""
    if not topology.mappings.ipv4_hosts:
        return []
    destinations = list(topology.mappings.explicit.remote_routes)
    reaches_nat64 = topology.pref64 and not topology.problem and not topology.is_standby
    if reaches_nat64:
        destinations.append(ALL_IPV4)
    return destinations


def _translator(config: Config, facts: Facts, topology: Topology) -> TranslatorConfig | None:
    if not topology.mappings.ipv4_hosts:
        return None
    automatic, mtu = topology.mappings.automatic, topology.uplink.mtu
    translator = translator_config(config, topology.nat64_prefix, automatic, mtu, facts.path_mtu)
    redirect = topology.shortcut.redirect
    return replace(translator, shortcut=redirect.link_index) if redirect else translator


def _device_addresses(config: Config, topology: Topology) -> Iterator[Address]:
    if topology.mappings.ipv4_hosts:
        yield Address(config.device, IPv4Interface(OWN_IPV4))
    yield from forwarding.source_on_device(config, topology)


def _sysctls(config: Config, facts: Facts, topology: Topology, proxies: tuple[Address, ...]) -> Iterator[Sysctl]:
    uplink = topology.uplink
    if config.lan or topology.translation.mode or proxies:
        yield from forwarding.ipv6_forwarding(config, facts, uplink.name)
    elif facts.forwarded_before and uplink.link and uplink.link.accept_ra:
        # We need no forwarding yet, but someone else's keeps the kernel from hearing the router.
        yield forwarding.keep_accepting_ra(uplink.link.name)
    if config.lan:
        yield forwarding.IPV4_FORWARDING
    yield from forwarding.proxy_sysctls(proxies)
    yield from forwarding.device_sysctls(config.device)


def _problems(topology: Topology, destinations: list[IPv4Network]) -> Iterator[Problem]:
    mappings = topology.mappings
    if mappings.explicit.has_too_many_routes and mappings.ipv4_hosts and ALL_IPV4 not in destinations:
        yield TOO_MANY_ROUTES.saying(f"the mappings need more than {MAX_ROUTES} routes, so none is added")
    if topology.shortcut.problem:
        yield topology.shortcut.problem
