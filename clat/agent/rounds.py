"""One round: gather the facts, decide, apply, and keep what status needs to know of it."""

import logging
from collections.abc import Sequence
from typing import Any

from clat.agent.decisions import Decisions, decide
from clat.agent.failures import DEVICE_REFUSED, DUMP_FAILED, PLATFORM_FAILED, Failures
from clat.agent.role import Role
from clat.clock import now
from clat.config.schema import Config
from clat.datapath.datapath import Datapath
from clat.debug import log_changes
from clat.kernel.reconciler import Reconciler, Subject
from clat.kernel.resolv_conf import system_resolvers
from clat.model.facts import Facts, Provided
from clat.model.kernel import Kernel
from clat.platforms.linux import Platform
from clat.services.base import Service

log = logging.getLogger(__name__)


class Rounds:
    def __init__(
        self,
        role: Role,
        services: Sequence[Service[Any]],
        platform: Platform,
        reconciler: Reconciler,
        datapath: Datapath,
        secret: bytes,
    ) -> None:
        self._role, self._services, self._platform = role, services, platform
        self._reconciler, self._datapath, self._secret = reconciler, datapath, secret
        self.facts = Facts(now(), Kernel())
        self.decisions = Decisions()
        self.failures = Failures()

    async def run(self, config: Config) -> None:
        """Without a dump or the platform's word there is nothing to plan from, and all stays as it is."""
        self.failures = failures = Failures(earlier=self.failures)
        with failures.contained(DUMP_FAILED):
            kernel = await self._reconciler.dump()
            with failures.contained(DEVICE_REFUSED):
                kernel = await self._reconciler.claim_device(self._datapath, kernel)
            with failures.contained(PLATFORM_FAILED):
                config, provided = await self._platform.poll(config)
                await self._gather_facts(kernel, provided)
                self.decisions = decide(self._role, config, self.facts, self.decisions, failures)
                is_filtered = self.decisions.has_filter and await self._apply_to_kernel()
                await self._apply_to_services(is_filtered)
                if is_filtered:
                    await self._platform.hand_over(config, self.decisions.topology, self.decisions.kernel)

    async def _gather_facts(self, kernel: Kernel, provided: Provided | None) -> None:
        facts = Facts(
            now=now(),
            kernel=kernel,
            provided=provided,
            path_mtu=self._datapath.observer.path_mtu,
            forwarded_before=bool(self._reconciler.first_value("ipv6/conf/all/forwarding")),
            secret=self._secret,
            system_resolvers=system_resolvers(),
        )
        for service in self._services:
            with self.failures.of(service):
                facts = await service.facts(facts)
        log_changes(log, "facts", self.facts, facts)
        self.facts = facts

    async def _apply_to_kernel(self) -> bool:
        """Returns whether the filter is in place."""
        wanted = self._platform.ours_of(self.decisions.kernel)
        refusals = await self._reconciler.apply(wanted, self.facts.kernel, self._datapath)
        for refusal in refusals:
            self.failures.refused(refusal, self.decisions.owner_of(refusal.item))
        return all(refusal.subject is not Subject.FILTER for refusal in refusals)

    async def _apply_to_services(self, is_filtered: bool) -> None:
        """A lease must be renewed and names must be resolved even while the kernel refuses something."""
        for service in self._services:
            planned = self.decisions.plans.get(type(service))
            if planned and (is_filtered or not service.plans_filter):
                with self.failures.of(service):
                    await service.apply(planned.plan)
