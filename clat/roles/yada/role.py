"""The yada role."""

from dataclasses import replace
from ipaddress import IPv4Address, IPv4Network, IPv6Address
from types import MappingProxyType
from typing import Any

from clat.config.schema import Config
from clat.model.facts import Facts
from clat.roles.base import Mapper
from clat.roles.config import full
from clat.roles.drops import YadaReason
from clat.roles.relay import Relay
from clat.roles.yada.addresses import Double
from clat.roles.yada.host_plan import outside_link
from clat.roles.yada.names import Names
from clat.roles.yada.nodes import Host, ShaftRouter
from clat.roles.yada.pool import Pool
from clat.roles.yada.services import HostState, YadaDns, YadaFirewall, YadaService, is_host, without_host_dns
from clat.roles.yada.settings import Settings, settings_for
from clat.services.base import Context, Service
from clat.services.lan.service import LanService
from clat.services.translator.table import OFFLINE_MTU
from clat.services.wan.service import WanService
from clat.services.web.service import WebService
from clat.topology.topology import Topology
from clat.xlat.addresses import ALL_IPV4
from clat.xlat.config import TranslatorConfig
from clat.xlat.translator import Observer, PacketFunction


class Yada(Relay):
    services = (YadaFirewall, WanService, YadaService, LanService, YadaDns, WebService)
    uses_ebpf = False
    drop_hints = MappingProxyType(
        {
            YadaReason.NOT_YADA: "a host does not know YADA; run the agent there, or remove its double-A record",
            YadaReason.POOL_EXHAUSTED: "no address is left for a new peer; enlarge yada.pool",
        }
    )

    def __init__(self) -> None:
        self.host = HostState()

    def make_service(self, kind: type[Service[Any]], context: Context) -> Service[Any]:
        return kind(context, self.host) if issubclass(kind, YadaService | YadaDns) else kind(context)

    def topology(self, config: Config, facts: Facts) -> Topology:
        if is_host(config):
            link = outside_link(config, facts.kernel)
            config = replace(without_host_dns(config), wan=link.name if link else None)
        return super().topology(config, facts)

    def offline(self, config: Config) -> Settings:
        hosts = tuple(map(IPv4Network, config.ipv4_address)) or (ALL_IPV4,)
        return replace(settings_for(config, hosts, OFFLINE_MTU), spends_hop=True)

    def packet_function(self, translator: TranslatorConfig, observer: Observer) -> PacketFunction:
        assert isinstance(translator, Settings)
        yada, host = translator.yada, self.host
        if yada.node == "router":
            host.pool = host.answer_hook = None
            return ShaftRouter(translator, observer)
        if not host.pool or host.pool.network != yada.pool:
            host.pool = Pool(yada.pool, yada.pool_hold)
        host.pool.hold = yada.pool_hold
        host.answer_hook = Names(translator, host.pool, observer)
        return Host(translator, observer, host.pool)

    def mapper(self, config: Config) -> Mapper:
        """A double address is written REALM,HOST. A plain IPv4 address is one in our own realm."""
        addressing, yada = self.offline(config).addressing, full(config).yada
        rule = f"yatt:{yada.shaft}={yada.yatt_space}"

        def look_up(given: str) -> tuple[object, object]:
            result: object
            if ":" in given:
                result = addressing.from_ipv6(int(IPv6Address(given)))
            else:
                realm, _, host = given.rpartition(",")
                double = Double(int(IPv4Address(realm or yada.realm[0])), int(IPv4Address(host)))
                result = IPv6Address(addressing.to_ipv6(double)) if addressing.is_valid(double) else None
            return result, rule if result else "none"

        return look_up
