"""What the filter and the source translations need to know."""

from collections.abc import Iterable
from dataclasses import replace
from ipaddress import IPv4Network, IPv6Network, collapse_addresses
from typing import TypeVar

from clat.config.schema import Config
from clat.model.facts import Facts
from clat.model.firewall import Firewall, Nat, Pinhole
from clat.model.learned import AdvertisedPrefix, is_routable, is_unique_local
from clat.topology.mode import Mode
from clat.topology.subnets import SubnetPlan
from clat.xlat.addresses import Eam

N = TypeVar("N", IPv4Network, IPv6Network)


def collapsed(networks: Iterable[N]) -> tuple[N, ...]:
    return tuple(collapse_addresses(networks))


def plan_nat(config: Config, facts: Facts, mode: Mode, own: tuple[Eam, ...], native: str | None) -> Nat:
    """`own` are the mappings of the hosts on our side; `native` is the interface with native IPv4."""
    routes = [route for route in facts.kernel.foreign_routes(4) if route.destination.prefixlen]
    nat = Nat(
        mapped=collapsed(rule.network4 for rule in own),
        behind_lans=collapsed(IPv4Network(route.destination) for route in routes if route.interface in config.lan),
        native=native if config.lan and not facts.provided else None,
    )
    return replace(nat, shared=(mode.internal, mode.address)) if mode.internal and mode.address else nat


def plan_firewall(
    config: Config,
    facts: Facts,
    wan: str | None,
    layout: SubnetPlan,
    announced: tuple[AdvertisedPrefix, ...],
    translated: tuple[IPv6Network, ...],
    nat: Nat,
    nat64: IPv6Network | None,
    takes_shortcut: bool,
) -> Firewall:
    routed = [
        IPv6Network(route.destination) for route in facts.kernel.foreign_routes(6) if route.interface in config.lan
    ]
    prefixes = [grant.prefix for lan in config.lan for grant in layout.on(lan)] + list(filter(is_routable, routed))
    chosen = config.firewall
    only_peer = None if config.eam else nat64
    # A flow is tracked as IPv4 anyway. Another firewall, though, would not know its IPv6 replies for what they are.
    is_needed = chosen.track_ipv6 is True or not only_peer or facts.has_other_firewall or bool(facts.provided)
    tracks_ipv6 = bool(nat.shared) or (is_needed and config.may_track_ipv6 and not takes_shortcut)
    return Firewall(
        device=config.device,
        wan=wan,
        lans=config.lan,
        guards_translated=chosen.enabled is not False,
        guards_native=config.filters_native,
        forwards_only_translated=not config.lan and not facts.forwarded_before and bool(translated),
        passes_ipsec=chosen.pass_ipsec,
        openings=tuple(Pinhole(each.protocol, each.port, each.to) for each in chosen.open),
        translated=translated,
        tracks_ipv6=tracks_ipv6,
        nat64=None if tracks_ipv6 else only_peer,
        lan_prefixes=collapsed(prefixes),
        never_from_wan=collapsed([*translated, *(prefix for prefix in prefixes if prefix != layout.extended)]),
        keeps_unique_local_in=not any(is_unique_local(grant.prefix) for grant in layout.delegated),
        stale_prefixes=collapsed(each.prefix for each in announced if each.stale_until and each.prefix not in prefixes),
        nat=nat,
    )
