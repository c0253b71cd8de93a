"""Everything that decides what becomes of a packet. Both data paths are loaded from it."""

from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network, IPv6Network
from typing import NamedTuple

from clat.xlat.addresses import Eam

DUMMY_ADDRESS = IPv4Address("192.0.0.8")  # RFC 7600 §4
MIN_IPV4_MTU, MIN_IPV6_MTU = 68, 1280


class Rewrite(NamedTuple):
    """The first 96 bits of a customer's addresses: as the management network knows them, and as its GW64 does."""

    outer: int
    inner: int


@dataclass(frozen=True)
class TranslatorConfig:
    rules: tuple[Eam, ...] = ()
    pref64: IPv6Network | None = None
    excluded: tuple[IPv4Network, ...] = ()  # destinations that only a rule may map
    pool: tuple[IPv4Network, ...] = ()  # likewise, but because they are routed to us
    outside_pref64: tuple[IPv4Network, ...] = ()  # addresses that pref64 does not stand for, in either direction
    own_hosts_only: bool = False  # the IPv4 side's hosts need a rule, or a CLAT would relay for strangers
    ipv4_mtu: int = 1500
    ipv6_mtu: int = 1500
    lowest_ipv6_mtu: int = MIN_IPV6_MTU
    icmp_source: IPv4Address = DUMMY_ADDRESS
    errors_per_second: int = 100
    computes_checksums: bool = True
    fragment_header: bool = False
    dscp: int | None = None  # None copies it
    rewrite: Rewrite | None = None  # in place of all translating
    shortcut: int = 0  # the index of the link to which eBPF sends packets for pref64 directly
    reassembles: bool = False
    spends_hop: bool = False  # false where the kernel forwards before and after

    @property
    def split_above(self) -> int:
        """The largest IPv6 packet made from one without DF (RFC 7915 §4.1)."""
        return min(self.lowest_ipv6_mtu, self.ipv6_mtu)

    @property
    def largest_plain_without_df(self) -> int:
        """The largest of those that gets no Fragment Header."""
        return 0 if self.fragment_header else self.split_above

    @property
    def traffic_class_bits(self) -> tuple[int, int]:
        """Which bits are kept, and which are set. ECN always passes."""
        return (0xFF, 0) if self.dscp is None else (0x03, self.dscp << 2)
