"""Every key, with its reader and its default. docs/configuration.md explains them."""

from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network, IPv6Network
from typing import Annotated

from clat.config import values
from clat.config.mappings import read_mappings
from clat.config.tables import Fault
from clat.config.values import boolean, integer, list_of, one_of, word_or
from clat.xlat.addresses import Rule
from clat.xlat.translation import DUMMY_ADDRESS, MIN_IPV4_MTU, MIN_IPV6_MTU

_ipv6_mtu = integer(MIN_IPV6_MTU, 65535)


@dataclass(frozen=True)
class TranslatorSection:
    lowest_ipv6_mtu: Annotated[int | str | None, word_or(("auto",), _ipv6_mtu)] = None
    ipv4_mtu: Annotated[int | None, integer(MIN_IPV4_MTU, 65535)] = None
    ipv6_mtu: Annotated[int | None, _ipv6_mtu] = None
    icmp_source: Annotated[IPv4Address, values.ipv4_address] = DUMMY_ADDRESS
    icmp_errors_per_second: Annotated[int, integer(0, 100_000)] = 100
    zero_udp_checksum: Annotated[str, one_of("compute", "drop")] = "compute"
    fragment_header: Annotated[bool, boolean] = False
    dscp: Annotated[int | str, word_or(("copy",), integer(0, 63))] = "copy"
    non_global_in_well_known_prefix: Annotated[str, one_of("translate", "drop")] = "translate"


@dataclass(frozen=True)
class Config:
    role: Annotated[str, one_of("clat", "siit")] = "clat"
    wan: Annotated[str | None, values.interface] = None
    lan: Annotated[tuple[str, ...], list_of(values.interface)] = ()
    device: Annotated[str, values.interface] = "clat"
    datapath: Annotated[str, one_of("auto", "ebpf", "python")] = "auto"
    pref64: Annotated[IPv6Network | str, word_or(("auto", "none"), values.translation_prefix)] = "auto"
    clat_prefix: Annotated[IPv6Network | None, values.translation_prefix] = None
    exclude: Annotated[tuple[IPv4Network, ...], list_of(values.ipv4_network)] = ()
    eam: Annotated[tuple[Rule, ...], read_mappings] = ()
    translator: TranslatorSection = TranslatorSection()

    @property
    def fixed_pref64(self) -> IPv6Network | None:
        return self.pref64 if isinstance(self.pref64, IPv6Network) else None

    def __post_init__(self) -> None:
        if self.wan in self.lan:
            raise Fault(("lan",), f"{self.wan} is the uplink too; name another interface")
        if self.device in (self.wan, *self.lan):
            raise Fault(("device",), f"{self.device} is the name of the translator's own TUN; choose another")
        if self.clat_prefix and self.fixed_pref64 and self.clat_prefix.overlaps(self.fixed_pref64):
            raise Fault(("clat_prefix",), "overlaps pref64; take it from the prefix that is routed to this gateway")
