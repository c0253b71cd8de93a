"""Everything that decides what becomes of a packet. Both data paths are loaded from it."""

from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network, IPv6Network

from clat.xlat.addresses import Rule

DUMMY_ADDRESS = IPv4Address("192.0.0.8")  # RFC 7600 §4
MIN_IPV6_MTU = 1280


@dataclass(frozen=True)
class Translation:
    rules: tuple[Rule, ...] = ()
    pref64: IPv6Network | None = None
    excluded: tuple[IPv4Network, ...] = ()  # destinations that only a rule may map
    own_hosts_only: bool = False  # the IPv4 side's hosts need a rule, or a CLAT would relay for strangers
    ipv4_mtu: int = 1500
    ipv6_mtu: int = 1500
    lowest_ipv6_mtu: int = MIN_IPV6_MTU
    spends_hop: bool = False  # false where the kernel forwards before and after

    @property
    def split_above(self) -> int:
        """The largest IPv6 packet made from one without DF (RFC 7915 §4.1)."""
        return min(self.lowest_ipv6_mtu, self.ipv6_mtu)
