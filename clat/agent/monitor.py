"""The state that we report, and everyone who hears of a change: the log, the hook and the platform."""

import logging
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace

from clat.agent.health import Health, Sample
from clat.agent.hook import Hook
from clat.control.status import headline
from clat.datapath.datapath import Datapath
from clat.errors import one_line
from clat.kernel.system import now
from clat.model.plan import Plan
from clat.platforms.linux import Platform

MAX_EVENTS = 20
_SILENT = "packets go out and none comes back; `clat doctor` finds out why"
log = logging.getLogger(__name__)


class Monitor:
    def __init__(self, engine: Datapath, platform: Platform, on_silence: Callable[[], None]) -> None:
        self._engine, self._platform, self._on_silence = engine, platform, on_silence
        self.health, self.hook = Health(), Hook()
        self.events: deque[tuple[float, str]] = deque(maxlen=MAX_EVENTS)
        self._planned = self.shown = Plan(reason="starting")
        self._command: tuple[str, ...] = ()

    def apply(self, plan: Plan, command: tuple[str, ...]) -> None:
        self.health.observe(Sample(now(), *self._engine.traffic()))
        if headline(plan) != headline(self._planned):
            self.health.start_afresh()
        if plan.warning and plan.warning != self._planned.warning:
            log.warning("%s", plan.warning)
        self._planned, self._command = plan, command
        self._publish()

    def poll(self) -> None:
        self.health.observe(Sample(now(), *self._engine.traffic()))
        self._publish()

    async def say_goodbye(self) -> None:
        self.apply(Plan(state="stopped", reason="as asked"), self._command)
        await self.hook.finish(patience=2)

    def _publish(self) -> None:
        earlier, plan = self.shown, self._planned
        if plan.state == "up" and plan.expects_replies and self.health.is_silent:
            plan = replace(plan, state="degraded", reason=_SILENT, broken_step="plat")
        self.shown = plan
        if (line := headline(plan)) == headline(earlier):
            return
        log.info("%s", line)
        self.events.appendleft((time.time(), line))
        self._platform.sd_notify(f"STATUS={one_line(line)}")
        if self._command and (plan.state != earlier.state or plan.state == "up"):
            self.hook.call(self._command, _variables(plan, earlier))
        if plan.state == "degraded":
            self._on_silence()


def _variables(plan: Plan, earlier: Plan) -> dict[str, str]:
    values = {
        "STATE": plan.state,
        "PREVIOUS_STATE": earlier.state,
        "REASON": plan.reason,
        "MODE": plan.mode,
        "WAN": plan.wan,
        "PREF64": plan.pref64 and plan.pref64.grant.prefix,
        "PREFIX": plan.clat_prefix,
        "ADDRESS": plan.clat_address,
    }
    return {f"CLAT_{name}": one_line(value or "") for name, value in values.items()}
