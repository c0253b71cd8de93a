"""The agent's one loop: look, plan, apply, and sleep until something changes."""

import asyncio
import gc
import logging
import signal
from contextlib import suppress
from dataclasses import replace

from clat.agent import commands, startup
from clat.agent.monitor import Monitor
from clat.config.schema import Config
from clat.config.source import Source
from clat.control.client import Message
from clat.control.server import ControlServer
from clat.control.status import plan_status
from clat.datapath.datapath import Datapath
from clat.errors import ClatError, FatalError
from clat.kernel import events, sysctl, system
from clat.kernel.firewalls import OtherFirewalls
from clat.kernel.reconciler import Reconciler
from clat.kernel.system import now
from clat.model.facts import Facts, Provided
from clat.model.kernel import Kernel
from clat.model.learned import FOREVER
from clat.model.plan import Plan, Web
from clat.platforms.linux import Platform
from clat.services.dns.service import NameService
from clat.services.lan.service import Advertisers
from clat.services.wan.clients import WanClients
from clat.services.web.server import WebServer
from clat.store.files import Directory
from clat.store.state_store import StateStore

TICK = 2.0  # for what sends no event
FIRST_RETRY, LONGEST_RETRY = 0.1, 10.0
log = logging.getLogger(__name__)


class Agent:
    def __init__(
        self,
        source: Source,
        config: Config,
        platform: Platform,
        runtime: Directory,
        memory: StateStore,
        engine: Datapath,
        other_firewalls: OtherFirewalls,
    ) -> None:
        self._source, self._config, self._platform = source, config, platform
        self._runtime, self._memory, self._engine = runtime, memory, engine
        self._changed, self._turn = asyncio.Event(), asyncio.Lock()
        self._reconciler, self._other_firewalls = Reconciler(memory.journal), other_firewalls
        self._line = WanClients(memory, self._changed.set)
        self._advertisers = Advertisers(self._line.reports)
        self._monitor = Monitor(engine, platform, self._line.invalidate)
        self._web = WebServer(self._describe, self._monitor.health.samples)
        self._plan, self._kernel = Plan(reason="starting"), Kernel()
        self._review_at, self._retry = 0.0, FIRST_RETRY
        self._is_running, self._leaves_all_in_place = True, False

    async def run(self) -> None:
        self._names, loop = NameService(), asyncio.get_running_loop()
        for number in signal.SIGTERM, signal.SIGINT, signal.SIGUSR2:
            loop.add_signal_handler(number, self._stop, number)
        loop.add_signal_handler(signal.SIGHUP, self._on_hangup)
        events.watch(events.ROUTING, self._changed.set)
        events.watch(events.RULE_SETS, self._on_rules_changed)
        self._platform.watch(self._changed.set)
        self._engine.observer.on_change = self._engine.on_device_lost = self._changed.set
        handlers = {"status": self._status, "reload": self._reload, "provision": self._provision}
        control = ControlServer(self._runtime, handlers)
        await control.start()
        try:
            await self._loop()
        except FatalError:
            await self._leave()
            raise
        else:
            if not self._leaves_all_in_place:
                await self._leave()
        finally:
            control.close()
            await self._reconciler.close()

    async def _loop(self) -> None:
        while self._is_running:
            began = now()
            self._changed.clear()
            async with self._turn:
                await self._reconcile()
            self._platform.sd_notify("READY=1")
            gc.collect(1)  # a dump is full of cycles
            await asyncio.sleep(min(now() - began, 0.02))  # a storm of events gets only a share of our time
            await self._wait()

    async def _leave(self) -> None:
        async with self._turn:
            self._names.proxy.close()
            self._advertisers.apply(())
            await self._line.close(self._config.dhcpv6.release_on_stop)
            await self._web.apply(Web())
            await self._reconciler.remove_everything()
            await self._monitor.say_goodbye()

    def _on_rules_changed(self) -> None:
        self._reconciler.invalidate_tables()
        self._other_firewalls.invalidate()
        self._changed.set()

    def _stop(self, number: int) -> None:
        self._is_running, self._leaves_all_in_place = False, number == signal.SIGUSR2
        self._changed.set()

    def _on_hangup(self) -> None:
        async def reload() -> None:
            with suppress(ClatError):  # it is in the log
                await self._reload({})

        self._reloading = asyncio.create_task(reload())

    async def _wait(self) -> None:
        while True:
            self._platform.sd_notify("WATCHDOG=1")
            self._monitor.poll()
            if self._changed.is_set() or now() >= self._review_at or self._uplink_mtu_changed():
                return
            with suppress(TimeoutError):
                async with asyncio.timeout(min(TICK, self._review_at - now())):
                    await self._changed.wait()

    def _uplink_mtu_changed(self) -> bool:
        link = self._kernel.links.get(self._plan.wan or "")
        return bool(link and sysctl.read(f"ipv6/conf/{link.name}/mtu") not in (None, link.ipv6_mtu))

    async def _facts(self, provided: Provided | None) -> Facts:
        return Facts(
            has_other_firewall=await self._other_firewalls.exist(),
            provided=provided,
            now=now(),
            kernel=self._kernel,
            learned=self._line.learned,
            announced=self._memory.state.announced,
            path_mtu=self._engine.observer.path_mtu,
            forwarded_before=bool(self._reconciler.first_value("ipv6/conf/all/forwarding")),
            secret=self._memory.state.secret,
            system_resolvers=system.resolvers(),
        )

    async def _reconcile(self) -> None:
        plan = self._plan
        try:
            self._kernel = await self._reconciler.secure_device(self._engine)
            config, provided = await self._platform.poll(self._config)
            facts = await self._facts(provided)
            plan = self._engine.role.plan(config, facts)
            self._memory.note(facts.learned)
            self._memory.store(announced=plan.announced)
            try:
                await self._reconciler.apply(self._platform.ours_of(plan), self._kernel, self._engine)
                await self._platform.hand_over(plan)
            finally:  # a lease must be renewed even while the kernel refuses something
                self._line.apply(self._config, plan)
            self._names.apply(plan.dns, self._engine.role.answer_hook)
            self._advertisers.apply(plan.adverts)
            await self._web.apply(plan.web)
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
            plan = replace(plan, state="waiting", reason=str(error), broken_step="translator")
        self._plan = plan
        self._monitor.apply(plan, self._config.hook)

    async def _status(self, _request: Message) -> Message:
        return self._describe()

    def _describe(self) -> Message:
        self._monitor.poll()
        return plan_status(self._monitor.shown, now()) | {
            "device": self._config.device,
            "web_problem": self._web.problem,
            "events": [{"time": int(time), "text": text} for time, text in self._monitor.events],
            "role": self._config.role,
            "datapath": "ebpf" if self._engine.fast_path else "python",
            "datapath_reason": self._engine.why_python,
            "packets": self._engine.packets(),
            "pool": self._engine.role.pool_usage(),
            "dns": self._names.status(),
            "malformed": dict(self._line.reports.malformed),
        }

    async def _provision(self, request: Message) -> Message:
        self._line.provision(commands.provisioned(self._config, request, now()))
        return {}

    async def _reload(self, _request: Message) -> Message:
        """Answers once the new configuration is in force."""
        async with self._turn:
            try:
                config = await asyncio.to_thread(self._source.read)
                commands.check_reload(self._config, config)
                startup.check_icmp_source(config, self._kernel)
                if (config.wan, config.lan) != (self._config.wan, self._config.lan):
                    startup.check_interfaces(config, self._kernel)
            except ClatError as error:
                log.warning("not reloaded: %s", error)
                raise
            log.info("reloaded the configuration")
            self._config = config
            if self._is_running:
                await self._reconcile()
        self._changed.set()
        return {}
