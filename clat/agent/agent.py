"""The agent's one loop: look, plan, apply, and sleep until something changes."""

import asyncio
import logging
import signal
from contextlib import suppress

from clat.agent.engine import Engine
from clat.agent.reconciler import Reconciler
from clat.config.schema import Config
from clat.control.client import Message
from clat.control.server import ControlServer
from clat.errors import ClatError, FatalError
from clat.linux import events
from clat.model.facts import Facts
from clat.model.plan import Plan
from clat.plan.gateway import plan_gateway
from clat.store.files import Directory
from clat.store.journal import open_journal

log = logging.getLogger(__name__)


class Agent:
    def __init__(self, config: Config, runtime: Directory, engine: Engine) -> None:
        self._config, self._runtime, self._engine = config, runtime, engine
        self._reconciler = Reconciler(open_journal(runtime))
        self._plan = Plan(reason="starting")
        self._changed = asyncio.Event()
        self._stopping = False

    async def run(self) -> None:
        for number in signal.SIGTERM, signal.SIGINT:
            asyncio.get_running_loop().add_signal_handler(number, self._stop)
        events.watch(events.ROUTING, self._changed.set)
        self._engine.observer.on_change = self._changed.set
        control = ControlServer(self._runtime, {"status": self._status})
        await control.start()
        try:
            while not self._stopping:
                self._changed.clear()
                delay = await self._reconcile()
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._changed.wait(), delay)
        finally:
            control.close()
            await self._reconciler.remove_everything()
            await self._reconciler.close()

    def _stop(self) -> None:
        self._stopping = True
        self._changed.set()

    async def _reconcile(self) -> float | None:
        try:
            kernel = await self._reconciler.secure_device(self._engine)
            plan = plan_gateway(self._config, Facts(0, kernel, self._engine.observer.path_mtu))
            await self._reconciler.apply(plan, kernel, self._engine)
            delay = 2.0  # the IPv6 MTU can change without an event
        except FatalError:
            raise
        except (ClatError, OSError) as error:
            plan, delay = Plan(reason=str(error)), 1.0
        if (plan.state, plan.reason) != (self._plan.state, self._plan.reason):
            log.info("%s: %s", plan.state, plan.reason or "translating")
        self._plan = plan
        return delay

    async def _status(self, _request: Message) -> Message:
        plan, pref64 = self._plan, self._config.fixed_pref64
        return {
            "state": plan.state,
            "reason": plan.reason,
            "role": self._config.role,
            "mode": plan.mode,
            "datapath": "ebpf" if self._engine.fast_path else "python",
            "datapath_reason": self._engine.why_python,
            "wan": plan.wan,
            "ipv4_mtu": plan.ipv4_mtu,
            "pref64": pref64 and {"prefix": str(pref64), "source": "config", "expires_in": None},
            "clat_prefix": plan.clat_prefix and str(plan.clat_prefix),
            "clat_address": None,
            "delegated": [],
            "packets": self._engine.packets(),
        }
