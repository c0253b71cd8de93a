"""Runs the uplink's protocols as the Plan asks, and gathers what they learn."""

import asyncio
import errno
import logging
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from clat.config.schema import Config
from clat.kernel.system import now
from clat.model.learned import FOREVER, Learned, Lease, TimedPrefix
from clat.model.plan import DiscoveryTarget, Interface, Plan
from clat.services.drivers import Driver, Drivers, Reports
from clat.services.sockets import neighbour_socket, udp_socket
from clat.services.wan import dhcpv6
from clat.services.wan.checks import Checks
from clat.services.wan.pcp import ANNOUNCEMENT_PORT, PcpClient
from clat.services.wan.rfc7050 import DnsDiscovery
from clat.services.wan.routers import RouterListener
from clat.store.state_store import StateStore
from clat.wire import nd

_DUID_LINK_LAYER, _DUID_UUID = b"\0\x03\0\x01", b"\0\x04"
_RELEASE_PATIENCE = _DELEGATION_PATIENCE = 2.5
log = logging.getLogger(__name__)


class WanClients:
    def __init__(self, memory: StateStore, changed: Callable[[], None]) -> None:
        self._memory, self._changed = memory, changed
        self.reports = Reports(self._on_news)
        self._drivers, self._checks = Drivers(), Checks(self.reports)
        self._start_from(memory.recall())

    def _start_from(self, learned: Learned) -> None:
        self._drivers.stop()
        self._checks.apply(Plan())
        self.learned = learned
        self._routers, self._moves = RouterListener(learned.advertised), 0
        self._dhcp: dhcpv6.Client | None = None
        self._pcp: PcpClient | None = None
        self._dns: DnsDiscovery | None = None

    def provision(self, pref64: TimedPrefix | None) -> None:
        self._learn(platform_pref64=pref64)

    def invalidate(self) -> None:
        """Nothing comes back, so what worked when we probed may work no longer."""
        self._learn(probe_results=tuple(replace(verdict, review_at=now()) for verdict in self.learned.probe_results))

    def _learn(self, **news: Any) -> None:
        if (learned := replace(self.learned, **news)) != self.learned:
            self.learned = learned
            self._changed()

    def apply(self, config: Config, plan: Plan) -> None:
        if plan.wan != self.learned.uplink:
            self._start_from(Learned(plan.wan, platform_pref64=self.learned.platform_pref64))
            self._changed()
        port = plan.uplink
        identity = self._identity(config, port) if port and plan.runs_dhcpv6 else None
        self._drivers.run("ra", port, True, self._listen_to_routers)
        self._drivers.run("dhcpv6", port, identity, self._start_dhcpv6)
        self._drivers.run("pcp", port, plan.pcp, self._start_pcp)
        self._drivers.run("dns", port, plan.dns_discovery, self._start_dns)
        self._checks.apply(plan)
        if port and self.learned.delegation_deadline == FOREVER:
            self._learn(delegation_deadline=now() + _DELEGATION_PATIENCE)
        if not plan.claim and plan.uplink:  # undefended, it may be someone else's by the next time
            self._learn(claimed=None)
        self._on_news()

    async def close(self, release: bool) -> None:
        if release and self._dhcp and (driver := self._drivers.running.get("dhcpv6")):
            self._dhcp.release(now())
            driver.step()
            give_up = now() + _RELEASE_PATIENCE
            while self._dhcp.step and now() < give_up:
                await asyncio.sleep(0.02)
            self._memory.store(lease=Lease())
        self._drivers.stop()
        self._checks.apply(Plan())

    def _identity(self, config: Config, port: Interface) -> dhcpv6.Identity:
        chosen = config.dhcpv6
        if not self._memory.state.duid:  # from the hardware if possible, so that even a lost disk keeps the prefix
            self._memory.store(duid=_DUID_LINK_LAYER + port.mac if port.mac else _DUID_UUID + os.urandom(16))
        duid = chosen.duid or self._memory.state.duid
        return dhcpv6.Identity(duid, chosen.iaid, chosen.prefix_length, "dhcpv6" in config.discovery.sources)

    def _listen_to_routers(self, port: Interface, _: bool) -> Driver:
        self._routers.attach(port.mac, now())
        return Driver("ra", self._routers, port, self.reports, neighbour_socket(port, nd.ROUTER_ADVERTISEMENT))

    def _start_dhcpv6(self, port: Interface, identity: dhcpv6.Identity) -> Driver | None:
        try:
            own = udp_socket(port, number=dhcpv6.CLIENT_PORT)
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                raise
            if not self.learned.dhcpv6_is_taken:
                log.info("another DHCPv6 client runs on %s; using the prefix that it installs", port.name)
            own = None
        self._learn(dhcpv6_is_taken=not own)
        if not own:
            return None
        if not self._dhcp or self._dhcp.identity != identity:
            self._dhcp = dhcpv6.Client(identity, self.learned.lease, self.learned.information)
        self._dhcp.attach(now())
        return Driver("dhcpv6", self._dhcp, port, self.reports, own)

    def _start_pcp(self, port: Interface, inquiry: DiscoveryTarget) -> Driver:
        self._pcp = client = PcpClient(inquiry, self.learned.pcp_pref64, now())
        driver = Driver("pcp", client, port, self.reports)
        with suppress(OSError):  # another PCP client may have it; the regular refresh still finds a change
            announcements = udp_socket(port, nd.ALL_NODES, ANNOUNCEMENT_PORT, shared=True)
            driver.listen(announcements, lambda data, _, time: client.announced(data, time))
        return driver

    def _start_dns(self, port: Interface, inquiry: DiscoveryTarget) -> Driver:
        self._dns = DnsDiscovery(inquiry, self.learned.dns_pref64, now())
        return Driver("dns", self._dns, port, self.reports)

    def _on_news(self) -> None:
        before, heard = self.learned, self._routers.advertised
        if self._routers.moves != self._moves:  # what the last network said does not hold in this one
            self._moves, self._pcp, self._dns = self._routers.moves, None, None
            self.learned = replace(before, pcp_pref64=None, dns_pref64=None)
            self._drivers.stop("pcp", "dns")
        self.learned = replace(
            self._checks.with_outcomes(self.learned),
            advertised=heard,
            lease=self._dhcp.lease if self._dhcp else before.lease,
            information=self._dhcp.information if self._dhcp else before.information,
            pcp_pref64=self._pcp.offer if self._pcp else self.learned.pcp_pref64,
            dns_pref64=self._dns.offer if self._dns else self.learned.dns_pref64,
        )
        if self._dhcp and heard != before.advertised:
            known = {grant.prefix for grant in before.advertised.prefixes + before.advertised.routers}
            if any(grant.prefix not in known for grant in heard.prefixes + heard.routers):
                self._dhcp.routers_changed(now())
            if heard.mentions_dhcpv6:
                self._dhcp.want_information(now())
        if self.learned != before:
            self._changed()
