"""The services of the yada role."""

import time
from dataclasses import dataclass, replace

from clat.config.schema import Config
from clat.control.status import Status
from clat.model.facts import Facts
from clat.roles import relay
from clat.roles.config import full
from clat.roles.relay import RelayPlan, RelayService
from clat.roles.yada.host_plan import plan_host
from clat.roles.yada.pool import Pool
from clat.roles.yada.router_plan import plan_router
from clat.services.base import Context, Planned
from clat.services.dns.config import DnsSettings
from clat.services.dns.plan import DnsPlan, plan_dns, plan_proxy
from clat.services.dns.service import DnsService
from clat.services.firewall.plan import Policy
from clat.services.firewall.service import FirewallService
from clat.topology.topology import Topology
from clat.topology.uplink import find_uplink
from dnsproxy.wire import Hook


@dataclass
class HostState:
    """What a host's packets and its DNS proxy share. It outlives a reload, and is empty on a router."""

    pool: Pool | None = None
    answer_hook: Hook | None = None


def is_host(config: Config) -> bool:
    return full(config).yada.node == "host"


def without_host_dns(config: Config) -> Config:
    """A host's DNS proxy is part of its bump in the stack, and does not make it a router."""
    return replace(config, dns=DnsSettings()) if is_host(config) else config


class YadaService(RelayService):
    name = "yada"

    def __init__(self, context: Context, host: HostState) -> None:
        super().__init__(context)
        self._host = host

    @classmethod
    def plan(cls, config: Config, facts: Facts, topology: Topology) -> Planned[RelayPlan]:
        return plan_host(config, facts, topology) if is_host(config) else plan_router(config, facts, topology)

    def status(self, plan: RelayPlan, status: Status) -> None:
        super().status(plan, status)
        status.pool = self._host.pool.usage(time.monotonic()) if self._host.pool else None


class YadaFirewall(FirewallService):
    @staticmethod
    def policy(config: Config, facts: Facts, topology: Topology) -> Policy:
        return relay.relay_policy(without_host_dns(config), facts, topology)


class YadaDns(DnsService):
    def __init__(self, context: Context, host: HostState) -> None:
        super().__init__(context)
        self._host = host

    @staticmethod
    def plan(config: Config, facts: Facts, topology: Topology) -> Planned[DnsPlan | None]:
        """A host needs the proxy to reach other realms by name, so there it is on unless it is switched off."""
        if not is_host(config):
            return plan_dns(config, facts, topology)
        config = replace(config, dns=replace(config.dns, enabled=config.dns.enabled is not False))
        return plan_proxy(config, facts, Topology(find_uplink(config, facts)), has_native_ipv4=True)

    def answer_hook(self) -> Hook | None:
        return self._host.answer_hook
