"""What the filter and the source translations need to know."""

from collections.abc import Iterable
from dataclasses import replace
from ipaddress import IPv4Network, IPv6Network, collapse_addresses
from typing import TypeVar

from clat.config.schema import Config
from clat.model.facts import Facts
from clat.model.firewall import Diversion, Firewall, Nat, Opening
from clat.model.line import Announced, is_routable, is_unique_local
from clat.plan.mode import Mode
from clat.plan.prefixes import Layout
from clat.plan.uplink import Uplink
from clat.xlat.addresses import Rule

N = TypeVar("N", IPv4Network, IPv6Network)


def collapsed(networks: Iterable[N]) -> tuple[N, ...]:
    return tuple(collapse_addresses(networks))


def plan_nat(config: Config, facts: Facts, mode: Mode, own: tuple[Rule, ...], native: str | None) -> Nat:
    """`own` are the mappings of the hosts on our side; `native` is the interface with native IPv4."""
    routes = [route for route in facts.kernel.foreign_routes(4) if route.destination.prefixlen]
    nat = Nat(
        mapped=collapsed(rule.network4 for rule in own),
        behind_lans=collapsed(IPv4Network(route.destination) for route in routes if route.interface in config.lan),
        native=native if config.lan and not facts.provided else None,
    )
    return replace(nat, shared=(mode.internal, mode.address)) if mode.internal and mode.address else nat


def plan_shortcut(
    config: Config, facts: Facts, uplink: Uplink, mode: Mode, nat64: IPv6Network | None
) -> Diversion | None:
    """Shared mode has none, as its NAT is part of the IPv6 pass."""
    ours, device = mode.prefix or (mode.address and IPv6Network(mode.address)), facts.kernel.links.get(config.device)
    if not (config.translator.shortcut and uplink.link and device and nat64 and ours) or mode.internal:
        return None
    return Diversion(uplink.link.name, uplink.link.index, device.index, nat64, (ours,))


def plan_firewall(
    config: Config,
    facts: Facts,
    wan: str | None,
    layout: Layout,
    announced: tuple[Announced, ...],
    translated: tuple[IPv6Network, ...],
    nat: Nat,
    nat64: IPv6Network | None,
) -> Firewall:
    routed = [
        IPv6Network(route.destination) for route in facts.kernel.foreign_routes(6) if route.interface in config.lan
    ]
    prefixes = [grant.prefix for lan in config.lan for grant in layout.on(lan)] + list(filter(is_routable, routed))
    chosen = config.firewall
    # A flow is tracked as IPv4 anyway. Another firewall, though, would not know its IPv6 replies for what they are.
    is_once_enough = (
        wan and nat64 and not (nat.shared or config.eam or (chosen.track_ipv6 is True and config.may_track_ipv6))
    )
    is_unwatched = is_once_enough and not (facts.has_other_firewall or facts.provided)
    return Firewall(
        device=config.device,
        wan=wan,
        lans=config.lan,
        guards_translated=chosen.enabled is not False,
        guards_native=config.guards_native,
        forwards_only_translated=not config.lan and not facts.forwarded_before and bool(translated),
        passes_ipsec=chosen.pass_ipsec,
        openings=tuple(Opening(each.protocol, each.port, each.to) for each in chosen.open),
        translated=translated,
        tracks_ipv6=bool(nat.shared) or (config.may_track_ipv6 and not is_unwatched),
        nat64=nat64 if is_once_enough else None,
        lan_prefixes=collapsed(prefixes),
        never_from_wan=collapsed([*translated, *(prefix for prefix in prefixes if prefix != layout.extended)]),
        keeps_unique_local_in=not any(is_unique_local(grant.prefix) for grant in layout.delegated),
        stale_prefixes=collapsed(each.prefix for each in announced if each.stale_until and each.prefix not in prefixes),
        nat=nat,
    )
