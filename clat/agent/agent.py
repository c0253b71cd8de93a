"""The agent's one loop: look, plan, apply, and sleep until something changes."""

import asyncio
import logging
import signal
from contextlib import suppress
from dataclasses import replace

from clat.agent.engine import Engine
from clat.agent.lans import Advertisers
from clat.agent.line import Line
from clat.agent.memory import Memory
from clat.agent.names import NameService
from clat.agent.reconciler import Reconciler
from clat.config import values
from clat.config.schema import Config
from clat.control.client import Message
from clat.control.server import ControlServer
from clat.control.status import headline, plan_status
from clat.errors import ClatError, FatalError, UsageError
from clat.linux import events, sysctl, system
from clat.linux.system import now
from clat.model.facts import Facts
from clat.model.kernel import Kernel
from clat.model.line import FOREVER, Grant
from clat.model.plan import Plan
from clat.plan.gateway import plan_gateway
from clat.store.files import Directory

TICK = 2.0  # for what sends no event
FIRST_RETRY, LONGEST_RETRY = 0.1, 10.0
log = logging.getLogger(__name__)


class Agent:
    def __init__(self, config: Config, runtime: Directory, memory: Memory, engine: Engine) -> None:
        self._config, self._runtime, self._memory, self._engine = config, runtime, memory, engine
        self._changed = asyncio.Event()
        self._reconciler = Reconciler(memory.journal)
        self._line = Line(memory, self._changed.set)
        self._advertisers = Advertisers(self._line.reports)
        self._plan, self._kernel = Plan(reason="starting"), Kernel()
        self._review_at, self._retry = 0.0, FIRST_RETRY
        self._stopping = False

    async def run(self) -> None:
        self._names = NameService()
        for number in signal.SIGTERM, signal.SIGINT:
            asyncio.get_running_loop().add_signal_handler(number, self._stop)
        events.watch(events.ROUTING, self._changed.set)
        self._engine.observer.on_change = self._engine.on_device_lost = self._changed.set
        control = ControlServer(self._runtime, {"status": self._status, "provision": self._provision})
        await control.start()
        try:
            while not self._stopping:
                began = now()
                self._changed.clear()
                await self._reconcile()
                await asyncio.sleep(min(now() - began, 0.02))  # a storm of events gets only a share of our time
                await self._wait()
        finally:
            control.close()
            self._names.proxy.close()
            self._advertisers.follow(())
            await self._line.close(self._config.dhcpv6.release_on_stop)
            await self._reconciler.remove_everything()
            await self._reconciler.close()

    def _stop(self) -> None:
        self._stopping = True
        self._changed.set()

    async def _wait(self) -> None:
        while not self._changed.is_set() and now() < self._review_at and not self._uplink_mtu_changed():
            with suppress(TimeoutError):
                async with asyncio.timeout(min(TICK, self._review_at - now())):
                    await self._changed.wait()

    def _uplink_mtu_changed(self) -> bool:
        link = self._kernel.links.get(self._plan.wan or "")
        return bool(link and sysctl.read(f"ipv6/conf/{link.name}/mtu") not in (None, link.ipv6_mtu))

    def _facts(self) -> Facts:
        return Facts(
            now=now(),
            kernel=self._kernel,
            learned=self._line.learned,
            announced=self._memory.state.announced,
            path_mtu=self._engine.observer.path_mtu,
            forwarded_before=bool(self._reconciler.first_value("ipv6/conf/all/forwarding")),
            dhcpv6_is_taken=self._line.dhcpv6_is_taken,
            secret=self._memory.state.secret,
            system_resolvers=system.resolvers(),
        )

    async def _reconcile(self) -> None:
        plan = self._plan
        try:
            self._kernel = await self._reconciler.secure_device(self._engine)
            facts = self._facts()
            plan = plan_gateway(self._config, facts)
            self._memory.note(facts.learned)
            self._memory.store(announced=plan.announced)
            try:
                await self._reconciler.apply(plan, self._kernel, self._engine)
            finally:  # a lease must be renewed even while the kernel refuses something
                self._line.follow(self._config, plan)
            self._names.follow(plan.dns)
            self._advertisers.follow(plan.adverts)
            times = (
                *facts.learned.times(),
                *(each.stale_until or 0 for each in plan.announced),
                self._engine.observer.path_mtu_until,
            )
            self._review_at, self._retry = (
                min((time for time in times if time > facts.now), default=FOREVER),
                FIRST_RETRY,
            )
        except FatalError:
            raise
        except (ClatError, OSError) as error:
            is_first = self._retry == FIRST_RETRY
            self._review_at, self._retry = now() + self._retry, min(2 * self._retry, LONGEST_RETRY)
            if is_first:  # most failures are a race with someone else's change, and the next dump settles them
                return
            plan = replace(plan, state="waiting", reason=str(error))
        if headline(plan) != headline(self._plan):
            log.info("%s", headline(plan))
        self._plan = plan

    async def _status(self, _request: Message) -> Message:
        return plan_status(self._plan, now()) | {
            "role": self._config.role,
            "datapath": "ebpf" if self._engine.fast_path else "python",
            "datapath_reason": self._engine.why_python,
            "packets": self._engine.packets(),
            "dns": self._names.status(),
            "malformed": dict(self._line.reports.malformed),
        }

    async def _provision(self, request: Message) -> Message:
        if self._config.pref64 != "auto":
            raise UsageError('the configuration fixes pref64; set it to "auto" first')
        given, lifetime = request.get("pref64"), request.get("lifetime")
        try:
            end = FOREVER if lifetime is None else now() + values.integer(1, 1 << 31)(lifetime)
            self._line.provision(None if given == "none" else Grant(values.translation_prefix(given), end))
        except ValueError as error:
            raise UsageError(f"the prefix or its lifetime {error}") from None
        return {}
