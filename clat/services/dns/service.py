"""The dns service: it runs the proxy of the package dnsproxy as planned."""

from collections.abc import Iterator

from clat.control.status import DnsStatus, Status
from clat.model.names import Side, Step
from clat.model.problem import Problem, warning
from clat.services.base import Context, Service
from clat.services.dns.plan import DnsPlan, plan_dns
from clat.store.codec import decode
from dnsproxy.proxy import Proxy
from dnsproxy.wire import Hook

CANNOT_LISTEN = warning(
    "dns-cannot-listen", Step.DNS, Side.LOCAL, "Free the port, set dns.listen, or set dns.enabled = false."
)


class DnsService(Service[DnsPlan | None]):
    name = "dns"
    step = Step.DNS
    plan = staticmethod(plan_dns)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._proxy: Proxy | None = None
        self._lans: tuple[tuple[str, int], ...] = ()

    def answer_hook(self) -> Hook | None:
        """A role may override this to amend the upstream's answers."""
        return None

    async def apply(self, plan: DnsPlan | None) -> None:
        if not plan:
            await self.close()
            return
        if not self._proxy:
            self._proxy, self._lans = Proxy(), plan.lans
        self._proxy.resolver.hook = self.answer_hook()
        self._proxy.configure(plan.settings)
        for recreated, _ in set(plan.lans) - set(self._lans):
            self._proxy.reopen(recreated)
        self._lans = plan.lans

    def problems(self) -> Iterator[Problem]:
        for text in self._listener_failures():
            yield CANNOT_LISTEN.saying(f"DNS: {text}")

    def status(self, plan: DnsPlan | None, status: Status) -> None:
        if plan and self._proxy:
            problems = sorted([*self._listener_failures(), *plan.unreachable_upstreams])
            status.dns = decode(DnsStatus, self._proxy.status() | {"problems": problems})

    async def close(self) -> None:
        if self._proxy:
            self._proxy.close()
            self._proxy = None

    def _listener_failures(self) -> list[str]:
        return sorted(set(self._proxy.problems.values())) if self._proxy else []
