"""The Translation that a configuration stands for."""

from collections.abc import Iterable
from dataclasses import replace
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, collapse_addresses

from clat.config.schema import Config
from clat.xlat.addresses import WELL_KNOWN_PREFIX, Eam, embedding
from clat.xlat.config import MIN_IPV6_MTU, TranslatorConfig

OWN_IPV4 = IPv4Address("192.0.0.1")  # RFC 7335
PRIVATE = tuple(map(IPv4Network, ("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16")))
NEVER_ROUTED = tuple(map(IPv4Network, ("0.0.0.0/8", "127.0.0.0/8", "169.254.0.0/16", "224.0.0.0/4", "240.0.0.0/4")))
_DOCUMENTATION = "192.0.2.0/24", "198.51.100.0/24", "203.0.113.0/24"
_NON_GLOBAL = (
    PRIVATE
    + NEVER_ROUTED
    + tuple(map(IPv4Network, ("100.64.0.0/10", "192.0.0.0/24", "198.18.0.0/15", *_DOCUMENTATION)))
)


def prefix_rules(clat_prefix: IPv6Network, subnets: Iterable[IPv4Network]) -> tuple[Eam, ...]:
    """Only our own hosts: a translator that mapped the whole prefix would relay for anyone."""
    networks = collapse_addresses([*subnets, IPv4Network(OWN_IPV4)])
    return tuple(embedding(clat_prefix, "clat_prefix", network) for network in networks)


def address_rule(address: IPv6Address) -> Eam:
    return Eam(int(OWN_IPV4), 32, int(address), 128, "clat_address")


def translation(
    config: Config, pref64: IPv6Network | None, own_rules: tuple[Eam, ...], mtu: int, path_mtu: int | None = None
) -> TranslatorConfig:
    """`mtu` is the IPv6 link's; `path_mtu` is what a recent Packet Too Big said."""
    is_clat, chosen = config.role == "clat", config.translator
    ipv6_mtu = chosen.ipv6_mtu or mtu
    lowest = chosen.lowest_ipv6_mtu or ("auto" if is_clat else MIN_IPV6_MTU)
    is_strict = pref64 == WELL_KNOWN_PREFIX and chosen.non_global_in_well_known_prefix == "drop"  # RFC 6052 §3.1
    return TranslatorConfig(
        rules=own_rules + config.eam,  # of two equal prefixes the later counts
        pref64=pref64,
        excluded=config.exclude + (NEVER_ROUTED if is_clat else ()),
        pool=config.ipv4_pool,
        outside_pref64=_NON_GLOBAL if is_strict else (),
        own_hosts_only=is_clat and bool(own_rules or config.eam),
        ipv4_mtu=chosen.ipv4_mtu or mtu,
        ipv6_mtu=ipv6_mtu,
        lowest_ipv6_mtu=lowest if isinstance(lowest, int) else path_mtu or ipv6_mtu,
        icmp_source=chosen.icmp_source,
        errors_per_second=chosen.icmp_errors_per_second,
        computes_checksums=chosen.zero_udp_checksum == "compute",
        fragment_header=chosen.fragment_header,
        dscp=chosen.dscp if isinstance(chosen.dscp, int) else None,
        reassembles=is_clat,
    )


def offline_translation(config: Config) -> TranslatorConfig:
    """For the commands that look at no interface, and so take the private ranges for the LAN."""
    own_rules = prefix_rules(config.clat_prefix, PRIVATE) if config.clat_prefix else ()
    own_rules += (address_rule(config.clat_address),) if config.clat_address else ()
    return replace(translation(config, config.fixed_pref64, own_rules, 1500), spends_hop=True)
