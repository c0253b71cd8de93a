"""The lan service: it runs one advertiser for each LAN that has something to be told."""

from dataclasses import replace

from clat.clock import now
from clat.control.status import LanPrefix, Status
from clat.errors import ClatError
from clat.model.facts import Facts
from clat.model.kernel import Interface
from clat.model.names import Step
from clat.services import sockets
from clat.services.base import Context, Service
from clat.services.drivers import Driver, MessageKind, Reports
from clat.services.lan.advertiser import Advertiser
from clat.services.lan.plan import LanPlan, RaConfig, plan_lans
from clat.wire import nd

_SOLICITATIONS = MessageKind("rs", nd.describe)


class LanService(Service[LanPlan]):
    name = "lan"
    step = Step.LAN
    plan = staticmethod(plan_lans)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._running: dict[Interface, tuple[Advertiser, Driver]] = {}

    async def facts(self, facts: Facts) -> Facts:
        return replace(facts, lan_prefixes=self._context.store.state.lan_prefixes)

    async def apply(self, plan: LanPlan) -> None:
        self._context.store.update_state(lan_prefixes=plan.prefixes)  # A prefix is stored before any host hears of it.
        for interface in self._running.keys() - {each.interface for each in plan.advertisements}:
            self._stop(interface)
        failures = []
        for advertisement in plan.advertisements:
            try:
                self._advertise(advertisement)
            except OSError as error:  # The other LANs must still hear from us.
                failures.append(f"cannot advertise on {advertisement.interface.name} ({error.strerror})")
        if failures:
            raise ClatError("; ".join(failures))

    def status(self, plan: LanPlan, status: Status) -> None:
        current = (each for each in plan.prefixes if not each.stale_until)
        status.lan_prefixes = tuple(LanPrefix(each.interface, each.prefix) for each in current)

    async def close(self) -> None:
        for interface in list(self._running):
            self._stop(interface)

    def _advertise(self, advertisement: RaConfig) -> None:
        interface = advertisement.interface
        if interface not in self._running:
            advertiser = Advertiser(advertisement, now())
            reports = Reports(lambda: None, self._context.malformed)  # A solicitation changes no fact.
            own = sockets.nd_socket(interface, nd.ROUTER_SOLICITATION)
            self._running[interface] = advertiser, Driver(_SOLICITATIONS, advertiser, interface, reports, own)
        advertiser, driver = self._running[interface]
        advertiser.update(advertisement, now())
        driver.step()

    def _stop(self, interface: Interface) -> None:
        """A last advertisement tells the hosts that we are no longer their router (RFC 4861 §6.2.5)."""
        advertiser, driver = self._running.pop(interface)
        driver.send(advertiser.farewell(now()))
        driver.close()
