"""The one place that changes the kernel: it applies the difference between a Plan and a dump."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from ipaddress import IPv4Address
from typing import Any, TypeVar

from clat.datapath.datapath import Datapath
from clat.datapath.ebpf.libbpf import FILTER_PRIORITY
from clat.errors import ClatError
from clat.kernel import conntrack, sysctl
from clat.kernel.netlink import Netlink
from clat.kernel.nftables import FILTER_TABLE, REDIRECT_TABLE, Table
from clat.model.firewall import Nat
from clat.model.kernel import OUR_PROTOCOL, Kernel, Link
from clat.model.plan import Plan
from clat.services.firewall.rules import render_firewall, render_redirect
from clat.store.files import Document
from clat.store.journal import Journal
from clat.xlat.config import TranslatorConfig

T = TypeVar("T")
_NOTHING = TranslatorConfig(own_hosts_only=True)


class Reconciler:
    def __init__(self, journal: Document[Journal]) -> None:
        self._filter, self._diversion = Table(FILTER_TABLE, render_firewall), Table(REDIRECT_TABLE, render_redirect)
        self._journal = journal
        self._worker = ThreadPoolExecutor(1, "netlink")
        self._netlink = self._worker.submit(Netlink).result()
        self._cleared_device, self._nat = 0, Nat()

    async def _blocking(self, call: Callable[..., T], *arguments: Any) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._worker, call, *arguments)

    async def close(self) -> None:
        await self._blocking(self._netlink.close)

    def invalidate_tables(self) -> None:
        self._filter.invalidate()
        self._diversion.invalidate()

    async def observe(self) -> Kernel:
        return await self._blocking(self._netlink.dump)

    async def secure_device(self, engine: Datapath) -> Kernel:
        """A dump in which the TUN exists, is marked as ours, and outlives us."""
        kernel = await self.observe()
        if not (device := kernel.links.get(engine.tun.name)) or not device.is_ours:
            engine.reconnect()  # fails if the name now belongs to someone else
            kernel = await self.observe()
        if not (device := kernel.links.get(engine.tun.name)):
            raise ClatError(f"the device {engine.tun.name} was renamed; give it its name back")
        if not device.is_ours:
            await self._blocking(self._netlink.mark_device, device.index)
            sysctl.write(f"ipv6/conf/{device.name}/addr_gen_mode", 1)  # no link-local address, so no chatter
        engine.tun.persist()  # only once it is marked, or a crash could leave a device that nobody recognises
        return kernel

    async def apply(self, plan: Plan, kernel: Kernel, engine: Datapath) -> None:
        """The filter, then the maps, then the routes: nothing is reachable before it is guarded."""
        device = kernel.links[engine.tun.name]
        await self._filter.apply(plan.firewall)
        self._apply_sysctls(plan)
        await engine.load(plan.translation or _NOTHING, device.index)
        if not engine.fast_path and self._cleared_device != device.index:
            await self._blocking(self._netlink.delete_egress_filter, device.index, FILTER_PRIORITY)
            self._cleared_device = device.index
        if (device.enabled, device.mtu) != (plan.device_is_up, plan.device_mtu):
            await self._blocking(self._netlink.set_device, device.index, plan.device_mtu, plan.device_is_up)
        await self._apply_addresses(plan, kernel)
        await self._apply_proxies(plan, kernel)
        await self._apply_routes(plan, kernel)
        await self._apply_steering(plan)
        await self._diversion.apply(plan.diversion)
        if plan.firewall and plan.firewall.nat != self._nat:
            await self._forget_stale_flows(plan.firewall.nat, kernel)

    async def remove_everything(self) -> None:
        """In reverse, so that the filter goes last."""
        kernel = await self.observe()
        await self._diversion.apply(None)
        await self._apply_steering(Plan())
        await self._apply_routes(Plan(), kernel)
        await self._apply_proxies(Plan(), kernel)
        await self._apply_addresses(Plan(), kernel)
        for link in kernel.links.values():
            if link.is_ours:
                await self._blocking(self._netlink.delete_device, link.index)
        self._apply_sysctls(Plan())
        await self._filter.apply(None)
        self._journal.remove()

    def first_value(self, name: str) -> int | None:
        """A sysctl as it would be without us."""
        return self._journal.value.sysctls.get(name, {}).get(name, sysctl.read(name))

    def _record(self, **changes: Any) -> None:
        self._journal.save(replace(self._journal.value, **changes))

    def _apply_sysctls(self, plan: Plan) -> None:
        wanted = dict(plan.sysctls)
        for name, undo in reversed(self._journal.value.sysctls.items()):
            if name not in wanted:
                for each, value in undo.items():
                    sysctl.write(each, value)
        self._record(sysctls={name: undo for name, undo in self._journal.value.sysctls.items() if name in wanted})
        for name, value in plan.sysctls:
            if sysctl.read(name) not in (None, value):
                if name not in self._journal.value.sysctls:
                    self._record(sysctls=self._journal.value.sysctls | {name: sysctl.snapshot(name)})
                sysctl.write(name, value)

    async def _apply_addresses(self, plan: Plan, kernel: Kernel) -> None:
        # Addresses carry no mark of their owner on every kernel, so the journal knows which are ours.
        missing = [address for address in plan.addresses if address not in kernel.addresses]
        self._record(addresses=tuple(dict.fromkeys((*self._journal.value.addresses, *missing))))
        for address in self._journal.value.addresses:
            if address not in plan.addresses and (link := kernel.links.get(address.interface)):
                await self._blocking(self._netlink.delete_address, address, link.index)
        self._record(addresses=tuple(each for each in self._journal.value.addresses if each in plan.addresses))
        for address in missing:
            await self._blocking(self._netlink.add_address, address, kernel.links[address.interface].index)

    async def _apply_proxies(self, plan: Plan, kernel: Kernel) -> None:
        for proxy in self._journal.value.proxies:
            if proxy not in plan.proxies and (link := kernel.links.get(proxy.interface)):
                await self._blocking(self._netlink.delete_proxy, proxy, link.index)
        self._record(proxies=plan.proxies)
        for proxy in plan.proxies:  # always, as they vanish without a word when their link goes down
            await self._blocking(self._netlink.add_proxy, proxy, kernel.links[proxy.interface].index)

    async def _apply_steering(self, plan: Plan) -> None:
        for rule in set(self._journal.value.ip_rules).difference(plan.ip_rules):
            await self._blocking(self._netlink.delete_ip_rule, rule)
        self._record(ip_rules=plan.ip_rules)
        for rule in plan.ip_rules:
            await self._blocking(self._netlink.add_ip_rule, rule)

    async def _forget_stale_flows(self, nat: Nat, kernel: Kernel) -> None:
        nearby = [route.destination for route in kernel.foreign_routes(4) if route.destination.prefixlen]

        def is_stale(source: IPv4Address, destination: IPv4Address) -> bool:
            return nat.masquerades(source) and not any(destination in network for network in nearby)

        if nat.behind_lans:
            await self._blocking(conntrack.forget_untranslated, is_stale)
        self._nat = nat

    async def _apply_routes(self, plan: Plan, kernel: Kernel) -> None:
        present = {route for route in kernel.routes if route.protocol == OUR_PROTOCOL}
        for route in plan.routes:
            if route not in present:
                await self._blocking(self._netlink.add_route, route, _index(kernel.links, route.interface))
        for route in present.difference(plan.routes):
            await self._blocking(self._netlink.delete_route, route, _index(kernel.links, route.interface))


def _index(links: dict[str, Link], name: str | None) -> int | None:
    return links[name].index if name else None
