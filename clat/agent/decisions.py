"""One round's planning: the Topology first, and then each service by itself. All of it is pure."""

import logging
from dataclasses import dataclass, field
from typing import Any

from clat.agent.failures import Failures
from clat.agent.role import Role
from clat.config.schema import Config
from clat.debug import log_changes
from clat.kernel.state import KernelState, merge
from clat.model.facts import Facts
from clat.model.learned import FOREVER
from clat.model.problem import Problem
from clat.services.base import Planned, Service
from clat.topology.topology import Topology

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Decisions:
    topology: Topology = Topology()
    plans: dict[type[Service[Any]], Planned[Any]] = field(default_factory=dict)
    has_filter: bool = True  # It is false if the filter could not be planned, and then the kernel must be left alone.

    @property
    def kernel(self) -> KernelState:
        return merge(planned.kernel for planned in self.plans.values())

    @property
    def problems(self) -> list[Problem]:
        planned = [problem for each in self.plans.values() for problem in each.problems]
        return [self.topology.problem, *planned] if self.topology.problem else planned

    def review_at(self, now: float) -> float:
        return min((each.review_at for each in self.plans.values() if each.review_at > now), default=FOREVER)

    def owner_of(self, item: object) -> type[Service[Any]] | None:
        """Returns the service that wants this address, route or other part of the KernelState."""
        if item is None:
            return None
        return next((service for service, planned in self.plans.items() if item in planned.kernel), None)


def decide(role: Role, config: Config, facts: Facts, earlier: Decisions, failures: Failures) -> Decisions:
    """A service whose planning fails keeps its earlier plan."""
    topology = role.topology(config, facts)
    log_changes(log, "topology", earlier.topology, topology)
    plans, has_filter = dict(earlier.plans), True
    for service in role.services:
        old, new = plans.get(service), None
        with failures.of(service):
            new = service.plan(config, facts, topology)
        if new:
            log_changes(log, f"{service.name} plan", old.plan if old else None, new.plan)
            plans[service] = new
        elif service.plans_filter:
            has_filter = False
    return Decisions(topology, {each: plans[each] for each in role.services if each in plans}, has_filter)
