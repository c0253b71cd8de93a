"""Where the DNS proxy listens, and whom it asks."""

from dataclasses import replace
from ipaddress import IPv4Address, IPv6Address, IPv6Network, ip_address

from clat.config.schema import Config
from clat.model.facts import Facts
from clat.model.kernel import Address
from clat.model.plan import Dns
from clat.topology.uplink import Uplink
from clat.xlat.addresses import embed
from dnsproxy.settings import Endpoint, Settings

MAX_LISTENERS = 64
_LOOPBACK = Endpoint(ip_address("127.0.0.1")), Endpoint(ip_address("::1"))


def plan_dns(
    config: Config,
    facts: Facts,
    uplink: Uplink,
    planned: tuple[Address, ...],
    nat64: IPv6Network | None,
    source: IPv6Address | None,
    has_native_ipv4: bool,
) -> Dns | None:
    if not config.serves_dns:
        return None
    chosen, kernel = config.dns, facts.kernel
    own = [each for each in (*kernel.addresses, *planned) if each.interface in config.lan and not each.temporary]
    listen = chosen.listen or tuple(dict.fromkeys(Endpoint(each.value.ip, interface=each.interface) for each in own))
    nearby = [route for version in (4, 6) for route in kernel.foreign_routes(version) if route.interface in config.lan]
    clients = [route.destination for route in nearby if route.destination.prefixlen] + [
        each.value.network for each in own
    ]

    def is_near(server: Endpoint) -> bool:
        address = server.address
        return address.is_loopback or address.is_link_local or any(address in network for network in clients)

    def outside(server: Endpoint) -> Endpoint:
        return server if is_near(server) or server.address.version == 4 else replace(server, source=source)

    providers = tuple(outside(Endpoint(address, interface=uplink.name)) for address in uplink.resolvers)
    upstreams, problems = [], []
    for server in chosen.upstreams:
        if not isinstance(server.address, IPv4Address) or is_near(server) or (has_native_ipv4 and not nat64):
            upstreams.append(outside(server))
        elif any(server.address in network for network in config.exclude):
            problems.append(f"the upstream {server} is IPv4, and `exclude` keeps it off the NAT64")
        elif nat64:
            upstreams.append(outside(replace(server, address=embed(nat64, server.address))))
        else:
            problems.append(f"the upstream {server} is IPv4, and there is no NAT64 prefix to reach it through")
    zones = {each.zone: each.servers for each in chosen.forward}
    if chosen.upstreams and providers:  # only the provider's resolver knows its NAT64 (RFC 8880 §7.1)
        zones.setdefault("ipv4only.arpa", providers)
    if has_native_ipv4 and (uplink.fault or not providers):  # a line without IPv6 must not cost the LAN its names
        providers = tuple(Endpoint(address) for address in facts.system_resolvers if address.version == 4)
    settings = Settings(
        listen=listen[:MAX_LISTENERS] if config.lan or listen else _LOOPBACK,
        clients=tuple(dict.fromkeys(clients)),
        upstreams=tuple(dict.fromkeys(upstreams)) if chosen.upstreams else providers,
        zones=tuple(zones.items()),
        answers_private_zones=chosen.private_zones,
        cache_bytes=chosen.cache_bytes,
        logs_queries=chosen.log_queries,
    )
    return Dns(
        settings,
        tuple(problems),
        tuple((name, kernel.links[name].index) for name in config.lan if name in kernel.links),
    )
