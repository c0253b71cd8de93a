"""What the filter and the masquerade need to know."""

from collections.abc import Iterable
from ipaddress import IPv4Network, IPv6Network, collapse_addresses
from typing import TypeVar

from clat.config.schema import Config
from clat.model.facts import Facts
from clat.model.firewall import Firewall, Opening
from clat.model.line import Announced, is_routable, is_unique_local
from clat.plan.prefixes import Layout
from clat.xlat.addresses import Rule

N = TypeVar("N", IPv4Network, IPv6Network)


def collapsed(networks: Iterable[N]) -> tuple[N, ...]:
    return tuple(collapse_addresses(networks))


def plan_firewall(
    config: Config,
    facts: Facts,
    wan: str | None,
    layout: Layout,
    announced: tuple[Announced, ...],
    own: tuple[Rule, ...],
) -> Firewall:
    """`own` are the mappings of the hosts on our side."""
    routes = facts.kernel.foreign_routes(4) + facts.kernel.foreign_routes(6)
    routed = [route.destination for route in routes if route.interface in config.lan and route.destination.prefixlen]
    prefixes = [grant.prefix for lan in config.lan for grant in layout.on(lan)]
    prefixes += [each for each in routed if isinstance(each, IPv6Network) and is_routable(each)]
    chosen = config.firewall
    return Firewall(
        device=config.device,
        wan=wan,
        lans=config.lan,
        guards_translated=chosen.enabled is not False,
        guards_native=config.guards_native,
        passes_ipsec=chosen.pass_ipsec,
        openings=tuple(Opening(each.protocol, each.port, each.to) for each in chosen.open),
        translated=collapsed(rule.network6 for rule in own),
        tracks_ipv6=not config.translator.fragment_header,
        lan_prefixes=collapsed(prefixes),
        keeps_unique_local_in=not any(is_unique_local(grant.prefix) for grant in layout.delegated),
        stale_prefixes=collapsed(each.prefix for each in announced if each.stale_until and each.prefix not in prefixes),
        mapped=collapsed(rule.network4 for rule in own),
        behind_lans=collapsed(each for each in routed if isinstance(each, IPv4Network)),
    )
