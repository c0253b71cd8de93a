"""What the line offers: from the agent if one runs, else by asking the line ourselves. It takes no lease."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from ipaddress import IPv6Address, IPv6Network

from clat.config.schema import Config
from clat.control.client import Message
from clat.kernel import system
from clat.model.facts import Facts
from clat.model.kernel import Kernel, Route
from clat.model.learned import Learned, RaState
from clat.model.plan import Interface
from clat.services.drivers import Driver, Reports
from clat.services.machine import StateMachine
from clat.services.sockets import neighbour_socket
from clat.services.wan.pcp import PcpClient
from clat.services.wan.rfc7050 import DnsDiscovery
from clat.services.wan.routers import RouterListener
from clat.topology.native_ipv4 import native_route
from clat.topology.pref64 import choose_pref64, inquiries
from clat.topology.uplink import Uplink, find_uplink
from clat.wire import nd

TIMEOUT = 2.5


@dataclass(frozen=True)
class Survey:
    config: Config
    kernel: Kernel
    status: Message | None
    uplink: Uplink
    native: Route | None
    pref64: IPv6Network | None
    pref64_source: str | None
    source: IPv6Address | None  # of the gateway's own questions
    hears_router: bool


async def converse(
    machine: StateMachine,
    port: Interface,
    is_done: Callable[[], object],
    own: socket.socket | None = None,
    *listeners: socket.socket,
) -> None:
    done = asyncio.Event()
    driver = Driver("", machine, port, Reports(lambda: done.set() if is_done() else None), own)
    for listener in listeners:
        driver.listen(listener, machine.receive)
    driver.step()
    with suppress(TimeoutError):
        await asyncio.wait_for(done.wait(), TIMEOUT)
    driver.close()


async def take_survey(config: Config, kernel: Kernel, status: Message | None) -> Survey:
    if status:
        config = replace(config, wan=status["wan"], lan=tuple(status["lan"]), device=status["device"])
        if status["state"] in ("up", "degraded") and not status["pref64"]:  # no other setting lets it do without
            config = replace(config, pref64="none")

    def look(learned: Learned) -> Uplink:
        return find_uplink(config, Facts(system.now(), kernel, learned, system_resolvers=system.resolvers()))

    uplink = look(Learned())
    if uplink.port and (uplink.fault or not status):
        routers, own = RouterListener(RaState()), neighbour_socket(uplink.port, nd.ROUTER_ADVERTISEMENT)
        routers.attach(uplink.port.mac, system.now())
        await converse(routers, uplink.port, lambda: routers.advertised.pref64, own)
        uplink = look(Learned(uplink.name, routers.advertised))
    source = next((each.ip for each in uplink.addresses), None)
    if status:
        uplink = replace(uplink, resolvers=tuple(map(IPv6Address, status["resolvers"])))
        source = IPv6Address(status["source_address"]) if status["source_address"] else source
        pref64, origin = (
            (IPv6Network(found["prefix"]), found["source"]) if (found := status["pref64"]) else (None, None)
        )
    else:
        if uplink.port and not choose_pref64(config, uplink, system.now()):
            uplink = replace(uplink, learned=await _ask_for_pref64(config, uplink, uplink.port, source))
        chosen = choose_pref64(config, uplink, system.now())
        pref64, origin = (chosen.grant.prefix, chosen.source) if chosen else (None, None)
    stands_by = status["state"] == "standby" if status else config.native_ipv4 == "yield"
    native = native_route(config, kernel, uplink) if stands_by else None
    return Survey(
        config, kernel, status, uplink, native, pref64, origin, source, bool(uplink.learned.advertised.routers)
    )


async def _ask_for_pref64(config: Config, uplink: Uplink, port: Interface, source: IPv6Address | None) -> Learned:
    by_pcp, by_dns = inquiries(config, uplink, None, source)
    pcp = PcpClient(by_pcp, None, system.now()) if by_pcp else None
    dns = DnsDiscovery(by_dns, None, system.now()) if by_dns else None
    asking = [each for each in (pcp, dns) if each]
    await asyncio.gather(*(converse(each, port, lambda: any(one.offer for one in asking)) for each in asking))
    return replace(uplink.learned, pcp_pref64=pcp.offer if pcp else None, dns_pref64=dns.offer if dns else None)
