"""Runs the DNS proxy as the Plan asks."""

import logging

from clat.control.client import Message
from clat.model.plan import Dns
from dnsproxy.proxy import Proxy
from dnsproxy.settings import Settings
from dnsproxy.wire import Hook

log = logging.getLogger(__name__)


class NameService:
    """Needs a running event loop."""

    def __init__(self) -> None:
        self.proxy = Proxy()
        self._plan: Dns | None = None
        self._reported: list[str] = []

    def apply(self, plan: Dns | None, hook: Hook | None) -> None:
        self.proxy.resolver.hook = hook
        earlier, self._plan = self._plan, plan
        self.proxy.configure(plan.settings if plan else Settings())
        for name, _ in set(plan.interfaces) - set(earlier.interfaces) if plan and earlier else ():
            self.proxy.reopen(name)
        problems = self._problems()
        for problem in problems:
            if problem not in self._reported:
                log.warning("DNS: %s", problem)
        self._reported = problems

    def _problems(self) -> list[str]:
        return sorted({*self.proxy.problems.values(), *(self._plan.problems if self._plan else ())})

    def status(self) -> Message | None:
        return self.proxy.status() | {"problems": self._problems()} if self._plan else None
