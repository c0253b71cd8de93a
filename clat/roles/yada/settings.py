"""What a node needs to know."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from ipaddress import IPv4Network

from clat.config.schema import Config
from clat.roles.config import YadaSettings, full
from clat.roles.yada.addresses import Addressing, Double
from clat.services.translator.table import translator_config
from clat.xlat.config import TranslatorConfig

ENVELOPE_SIZE = 20  # This makes a YADA packet exactly as large as its IPv6 form.


@dataclass(frozen=True)
class Settings(TranslatorConfig):
    """`ipv6_mtu` and `lowest_ipv6_mtu` hold for YADA packets too."""

    yada: YadaSettings = YadaSettings()
    hosts: tuple[IPv4Network, ...] = ()  # A host's bump in the stack serves these addresses.

    @cached_property
    def addressing(self) -> Addressing:
        return Addressing(self.yada)

    @cached_property
    def realms(self) -> tuple[int, ...]:
        """Ours. The first is the one that we speak from; the others may be anycast."""
        return tuple(map(int, self.yada.realm))

    @property
    def error_source(self) -> Double:
        """The source of an error whose sender has no double address."""
        return Double(self.realms[0], int(self.icmp_source))

    def is_own_host(self, address: int) -> bool:
        return any(address & int(each.netmask) == int(each.network_address) for each in self.hosts)


def settings_for(config: Config, hosts: tuple[IPv4Network, ...], mtu: int, path_mtu: int | None = None) -> Settings:
    lowest = config.translator.lowest_ipv6_mtu or "auto"  # At 1280, every large ping's reply would be fragmented.
    common = translator_config(
        replace(config, translator=replace(config.translator, lowest_ipv6_mtu=lowest)), None, (), mtu, path_mtu
    )
    return Settings(
        **{each.name: getattr(common, each.name) for each in fields(common)}, yada=full(config).yada, hosts=hosts
    )
