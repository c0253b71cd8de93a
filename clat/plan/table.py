"""The Translation that a configuration stands for."""

from collections.abc import Iterable
from ipaddress import IPv4Address, IPv4Network, IPv6Network, collapse_addresses

from clat.config.schema import Config
from clat.xlat.addresses import Rule, embedding
from clat.xlat.translation import Translation

OWN_IPV4 = IPv4Address("192.0.0.1")  # RFC 7335
PRIVATE = tuple(map(IPv4Network, ("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16")))
NEVER_ROUTED = tuple(map(IPv4Network, ("0.0.0.0/8", "127.0.0.0/8", "169.254.0.0/16", "224.0.0.0/4", "240.0.0.0/4")))


def prefix_rules(clat_prefix: IPv6Network, subnets: Iterable[IPv4Network]) -> tuple[Rule, ...]:
    """Only our own hosts: a translator that mapped the whole prefix would relay for anyone."""
    networks = collapse_addresses([*subnets, IPv4Network(OWN_IPV4)])
    return tuple(embedding(clat_prefix, "clat_prefix", network) for network in networks)


def translation(config: Config, pref64: IPv6Network | None, own_rules: tuple[Rule, ...], mtu: int) -> Translation:
    is_clat = config.role == "clat"
    return Translation(
        rules=own_rules + config.eam,  # of two equal prefixes the later counts
        pref64=pref64,
        excluded=config.exclude + (NEVER_ROUTED if is_clat else ()),
        own_hosts_only=is_clat and bool(own_rules or config.eam),
        ipv4_mtu=mtu,
        ipv6_mtu=mtu,
        lowest_ipv6_mtu=mtu,
    )


def offline_translation(config: Config) -> Translation:
    """For the commands that look at no interface, and so take the private ranges for the LAN."""
    own_rules = prefix_rules(config.clat_prefix, PRIVATE) if config.clat_prefix else ()
    return translation(config, config.fixed_pref64, own_rules, 1500)
