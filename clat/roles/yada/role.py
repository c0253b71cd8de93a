"""The yada role. It holds the pool, which the packets and the DNS proxy share and which outlives a reload."""

import time
from dataclasses import replace
from ipaddress import IPv4Address, IPv4Network, IPv6Address

from clat.agent.role import Mapper, Role
from clat.config.schema import Config
from clat.model.facts import Facts
from clat.model.plan import Plan
from clat.roles.config import full
from clat.roles.yada.addresses import Double
from clat.roles.yada.host_plan import plan_host
from clat.roles.yada.names import Names
from clat.roles.yada.nodes import Host, ShaftRouter
from clat.roles.yada.pool import Pool
from clat.roles.yada.router_plan import plan_router
from clat.roles.yada.settings import Settings, settings_for
from clat.xlat.addresses import ALL_IPV4
from clat.xlat.config import TranslatorConfig
from clat.xlat.translator import Observer, PacketFunction


class Yada(Role):
    uses_ebpf = False

    def __init__(self) -> None:
        self._pool: Pool | None = None

    def plan(self, config: Config, facts: Facts) -> Plan:
        return (plan_host if full(config).yada.node == "host" else plan_router)(config, facts)

    def offline(self, config: Config) -> Settings:
        hosts = tuple(map(IPv4Network, config.ipv4_address)) or (ALL_IPV4,)
        return replace(settings_for(config, hosts, 1500), spends_hop=True)

    def packet_function(self, translation: TranslatorConfig, observer: Observer) -> PacketFunction:
        assert isinstance(translation, Settings)
        chosen = translation.yada
        if chosen.node == "router":
            self._pool = self.answer_hook = None
            return ShaftRouter(translation, observer)
        if not self._pool or self._pool.network != chosen.pool:
            self._pool = Pool(chosen.pool, chosen.pool_hold)
        self._pool.hold, self.answer_hook = chosen.pool_hold, Names(translation, self._pool, observer)
        return Host(translation, observer, self._pool)

    def pool_usage(self) -> dict[str, int] | None:
        return self._pool.usage(time.monotonic()) if self._pool else None

    def mapper(self, config: Config) -> Mapper:
        """A double address is written REALM,HOST. A plain IPv4 address is one in our own realm."""
        addressing, chosen = self.offline(config).addressing, full(config).yada
        rule = f"yatt:{chosen.shaft}={chosen.yatt_space}"

        def look_up(given: str) -> tuple[object, object]:
            result: object
            if ":" in given:
                result = addressing.from_ipv6(int(IPv6Address(given)))
            else:
                realm, _, host = given.rpartition(",")
                double = Double(int(IPv4Address(realm or chosen.realm[0])), int(IPv4Address(host)))
                result = IPv6Address(addressing.to_ipv6(double)) if addressing.is_valid(double) else None
            return result, rule if result else "none"

        return look_up
