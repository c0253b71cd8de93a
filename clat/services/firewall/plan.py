"""What the filter and the NAT are to do. rules.py and nat.py turn that into rules."""

from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network

from clat.config.schema import Config
from clat.model.addresses import collapsed, is_routable, is_unique_local
from clat.model.facts import Facts
from clat.services.firewall.config import Pinhole
from clat.services.firewall.nat import Nat, SharedAddress
from clat.topology.topology import Topology


@dataclass(frozen=True)
class Policy:
    device: str
    wan: str | None = None
    lans: tuple[str, ...] = ()
    filters_translated: bool = True
    filters_native: bool = False
    passes_ipsec: bool = True
    pinholes: tuple[Pinhole, ...] = ()
    translated: tuple[IPv6Network, ...] = ()  # These prefixes are routed into the translator.
    tracks_ipv6: bool = True  # Their IPv6 pass goes through connection tracking.
    # If this is set, what comes from the NAT64 prefix passes as IPv6, and only the IPv4 pass filters it.
    untracked_pref64: IPv6Network | None = None
    lan_prefixes: tuple[IPv6Network, ...] = ()  # These are the sources that a LAN may use.
    stale_prefixes: tuple[IPv6Network, ...] = ()
    never_from_wan: tuple[IPv6Network, ...] = ()
    keeps_unique_local_in: bool = True  # RFC 6092, REC-7
    nat: Nat = Nat()


def plan_policy(config: Config, facts: Facts, topology: Topology) -> Policy:
    lan_prefixes = _lan_prefixes(config, facts, topology)
    stale = (each.prefix for lan in topology.lans for each in lan.stale_prefixes if each.prefix not in lan_prefixes)
    # A prefix that a LAN shares with the uplink has hosts on both sides.
    ours_alone = [prefix for prefix in lan_prefixes if prefix != topology.subnets.extended]
    nat64_is_only_peer = not config.eam
    return Policy(
        device=config.device,
        wan=topology.uplink.name,
        lans=config.lan,
        filters_translated=config.firewall.enabled is not False,
        filters_native=config.filters_native,
        passes_ipsec=config.firewall.pass_ipsec,
        pinholes=config.firewall.open,
        translated=topology.mappings.ipv6_prefixes,
        tracks_ipv6=topology.tracks_ipv6,
        untracked_pref64=topology.nat64_prefix if nat64_is_only_peer and not topology.tracks_ipv6 else None,
        lan_prefixes=collapsed(lan_prefixes),
        stale_prefixes=collapsed(stale),
        never_from_wan=collapsed([*topology.mappings.ipv6_prefixes, *ours_alone]),
        keeps_unique_local_in=not any(is_unique_local(each.prefix) for each in topology.subnets.delegations),
        nat=_nat(config, facts, topology),
    )


def _lan_prefixes(config: Config, facts: Facts, topology: Topology) -> list[IPv6Network]:
    """Returns the LANs' own /64s, and the prefixes that are routed to a LAN."""
    routed = (IPv6Network(each.destination) for each in facts.kernel.foreign_routes(6) if each.interface in config.lan)
    return [*(subnet.prefix for lan in topology.lans for subnet in lan.prefixes), *filter(is_routable, routed)]


def _nat(config: Config, facts: Facts, topology: Topology) -> Nat:
    routes = (route for route in facts.kernel.foreign_routes(4) if route.interface in config.lan)
    native, translation = topology.native_ipv4, topology.translation
    is_masquerading_ours = config.lan and not facts.provided
    shared = None
    if translation.internal_address and translation.address:
        shared = SharedAddress(translation.internal_address, translation.address)
    return Nat(
        mapped=topology.mappings.ipv4_hosts,
        behind_lans=collapsed(IPv4Network(route.destination) for route in routes if not route.is_default),
        native=native.interface if native and is_masquerading_ours else None,
        shared=shared,
    )
