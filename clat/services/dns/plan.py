"""Where the DNS proxy listens, whom it answers, and whom it asks."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from ipaddress import IPv4Address, IPv6Address, ip_address

from clat.config.schema import Config
from clat.model.facts import Facts
from clat.model.kernel import Address, Kernel, Network, RouteQuery
from clat.model.names import Side, Step
from clat.model.problem import warning
from clat.services.base import Planned
from clat.topology.topology import Topology
from clat.topology.vpn import is_tunnelled
from clat.xlat.addresses import embed
from dnsproxy.settings import Endpoint, Settings

MAX_LISTENERS = 64
_LOOPBACK = Endpoint(ip_address("127.0.0.1")), Endpoint(ip_address("::1"))

UPSTREAM_UNREACHABLE = warning(
    "dns-upstream-unreachable", Step.DNS, Side.LOCAL, "Name the server by an IPv6 address in dns.upstreams."
)


@dataclass(frozen=True)
class DnsPlan:
    settings: Settings
    unreachable_upstreams: tuple[str, ...] = ()  # There is one sentence for each.
    lans: tuple[tuple[str, int], ...] = ()  # Each has its index, which changes when the interface is recreated.


class _Unreachable(Exception):
    """An upstream cannot be asked. The argument says why."""


def plan_dns(config: Config, facts: Facts, topology: Topology) -> Planned[DnsPlan | None]:
    return plan_proxy(config, facts, topology, has_native_ipv4=bool(topology.native_ipv4))


def plan_proxy(config: Config, facts: Facts, topology: Topology, has_native_ipv4: bool) -> Planned[DnsPlan | None]:
    if not config.serves_dns:
        return Planned(None)
    own_addresses = _lan_addresses(config, facts, topology)
    clients = _client_networks(config, facts, own_addresses)
    paths = _Paths(config, facts.kernel, topology, clients, has_native_ipv4)

    providers = tuple(paths.over_uplink(resolver) for resolver in topology.uplink.resolvers)
    zones = {forward.zone: forward.servers for forward in config.dns.forward}
    upstreams, unreachable = [], []
    if config.dns.upstreams:
        for server in config.dns.upstreams:
            try:
                upstreams.append(paths.to(server))
            except _Unreachable as why:
                unreachable.append(f"the upstream {server} is IPv4, and {why}")
    elif tunnelled := _resolvers_behind_vpn(facts, topology):
        upstreams = tunnelled
    elif has_native_ipv4 and (topology.uplink.problem or not providers):
        # An uplink that has IPv4 but no IPv6 must not cost the LAN its names.
        upstreams = [Endpoint(address) for address in facts.system_resolvers if address.version == 4]
    else:
        upstreams = list(providers)
    if providers and (config.dns.upstreams or _resolvers_behind_vpn(facts, topology)):
        zones.setdefault("ipv4only.arpa", providers)  # Only they know the provider's NAT64 prefix (RFC 8880 §7.1).

    settings = Settings(
        listen=_listeners(config, own_addresses),
        clients=clients,
        upstreams=tuple(dict.fromkeys(upstreams)),
        zones=tuple(zones.items()),
        answers_private_zones=config.dns.private_zones,
        cache_bytes=config.dns.cache_bytes,
        logs_queries=config.dns.log_queries,
    )
    lans = tuple((name, link.index) for name in config.lan if (link := facts.kernel.links.get(name)))
    problems = tuple(UPSTREAM_UNREACHABLE.saying(f"DNS: {text}") for text in unreachable)
    return Planned(DnsPlan(settings, tuple(unreachable), lans), problems=problems)


def _resolvers_behind_vpn(facts: Facts, topology: Topology) -> list[Endpoint]:
    """While a VPN carries everything, the LANs' queries must not go around it. Its own resolvers come first."""

    def behind_vpn(addresses: Iterable[IPv4Address | IPv6Address]) -> list[Endpoint]:
        return [Endpoint(address) for address in addresses if is_tunnelled(facts.kernel, topology.uplink, address)]

    providers = behind_vpn(topology.uplink.routed_resolvers)
    is_full_tunnel = providers or any(lan.ipv4_is_tunnelled for lan in topology.lans)
    return (behind_vpn(facts.system_resolvers) or providers) if is_full_tunnel else []


def _lan_addresses(config: Config, facts: Facts, topology: Topology) -> list[Address]:
    """Includes the addresses that this round is about to add, so that the proxy is there as soon as they are."""
    present = [each for each in facts.kernel.addresses if each.interface in config.lan and not each.temporary]
    return present + [address for lan in topology.lans for address in lan.addresses]


def _listeners(config: Config, own_addresses: list[Address]) -> tuple[Endpoint, ...]:
    if config.dns.listen:
        return config.dns.listen
    if not config.lan:
        return _LOOPBACK
    endpoints = (Endpoint(address.value.ip, interface=address.interface) for address in own_addresses)
    return tuple(dict.fromkeys(endpoints))[:MAX_LISTENERS]


def _client_networks(config: Config, facts: Facts, own_addresses: list[Address]) -> tuple[Network, ...]:
    """Returns the LANs' own subnets, and the networks that are routed to a LAN."""
    routes = (*facts.kernel.foreign_routes(4), *facts.kernel.foreign_routes(6))
    routed = [route.destination for route in routes if route.interface in config.lan and not route.is_default]
    return tuple(dict.fromkeys(routed + [address.value.network for address in own_addresses]))


@dataclass(frozen=True)
class _Paths:
    """How the proxy reaches a server."""

    config: Config
    kernel: Kernel
    topology: Topology
    lan_networks: tuple[Network, ...]
    has_native_ipv4: bool

    def over_uplink(self, resolver: IPv6Address) -> Endpoint:
        source = None if self._is_near(resolver) else self.topology.source
        return Endpoint(resolver, interface=self.topology.uplink.name, source=source)

    def to(self, server: Endpoint) -> Endpoint:
        """Returns the address to send to, with the source to send from. Raises _Unreachable."""
        address, pref64 = server.address, self.topology.nat64_prefix
        if self._is_near(address) or is_tunnelled(self.kernel, self.topology.uplink, address):
            return server
        if not isinstance(address, IPv4Address):
            return replace(server, source=self.topology.source)
        if self._has_route_of_its_own(address) or (self.has_native_ipv4 and not pref64):
            return server
        if any(address in network for network in self.config.exclude):
            raise _Unreachable("`exclude` keeps it off the NAT64")
        if not pref64:
            raise _Unreachable("there is no NAT64 prefix to reach it through")
        return replace(server, address=embed(pref64, address), source=self.topology.source)

    def _is_near(self, address: IPv4Address | IPv6Address) -> bool:
        return address.is_loopback or address.is_link_local or any(address in each for each in self.lan_networks)

    def _has_route_of_its_own(self, address: IPv4Address) -> bool:
        """Whether it is reached neither through us nor through the uplink, as a resolver in a container is."""
        interface = self.kernel.answers.get(RouteQuery(address))
        return interface not in (None, self.config.device, self.topology.uplink.name)
