"""The firewall service: it plans the filter and the NAT, which the reconciler loads, and notices other firewalls."""

import asyncio
from dataclasses import replace
from ipaddress import IPv4Address
from typing import NamedTuple

from clat.config.schema import Config
from clat.kernel import conntrack
from clat.kernel.firewalls import OtherFirewalls
from clat.kernel.state import KernelState
from clat.model.facts import Facts
from clat.model.kernel import Network
from clat.model.names import Step
from clat.model.problem import Severity
from clat.services.base import Context, Planned, Service
from clat.services.firewall.nat import Nat
from clat.services.firewall.plan import plan_policy
from clat.services.firewall.rules import firewall_rules
from clat.topology.topology import Topology


class FirewallPlan(NamedTuple):
    nat: Nat
    local_networks: tuple[Network, ...]  # Flows to these never reach the translator or the uplink.


class FirewallService(Service[FirewallPlan]):
    name = "firewall"
    step = Step.TRANSLATOR
    severity = Severity.ERROR
    plans_filter = True
    policy = staticmethod(plan_policy)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._other_firewalls = OtherFirewalls()
        self._nat = Nat()

    async def facts(self, facts: Facts) -> Facts:
        return replace(
            facts,
            has_other_firewall=await self._other_firewalls.exist(),
            rule_set_changes=self._other_firewalls.changes,
        )

    @classmethod
    def plan(cls, config: Config, facts: Facts, topology: Topology) -> Planned[FirewallPlan]:
        policy = cls.policy(config, facts, topology)
        local_networks = tuple(route.destination for route in facts.kernel.foreign_routes(4) if not route.is_default)
        return Planned(FirewallPlan(policy.nat, local_networks), KernelState(firewall_rules=firewall_rules(policy)))

    async def apply(self, plan: FirewallPlan) -> None:
        """NAT is chosen by a flow's first packet, so a flow that began before its masquerade must be forgotten."""

        def lacks_its_masquerade(source: IPv4Address, destination: IPv4Address) -> bool:
            return plan.nat.masquerades(source) and not any(destination in each for each in plan.local_networks)

        if plan.nat != self._nat and plan.nat.behind_lans:
            await asyncio.to_thread(conntrack.forget_untranslated, lacks_its_masquerade)
        self._nat = plan.nat
