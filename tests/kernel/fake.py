"""A kernel in memory, for tests without root. It stands in for netlink, /proc/sys/net, nft and the data path."""

import re
from dataclasses import replace
from types import SimpleNamespace

from clat.errors import ClatError
from clat.model.kernel import Kernel, Link

_GLOBAL_SYSCTLS = "ipv4/ip_forward", "ipv6/conf/all/forwarding", "ipv6/conf/all/proxy_ndp"
_LINK_SYSCTLS = {
    "ipv4/conf/{}/forwarding": 0,
    "ipv4/conf/{}/rp_filter": 0,
    "ipv6/conf/{}/forwarding": 0,
    "ipv6/conf/{}/accept_ra": 1,
    "ipv6/conf/{}/addr_gen_mode": 0,
}


class FakeKernel:
    """`changes` lists what was done, in order. A change that holds one of the texts in `refuses` fails."""

    def __init__(self, sysctl_root):
        self._sysctl_root = sysctl_root
        self.links, self.addresses, self.routes = {}, [], []
        self.proxies, self.ip_rules, self.tables = set(), set(), {}
        self.changes, self.refuses = [], set()
        for name in _GLOBAL_SYSCTLS:
            self.set_sysctl(name, 0)

    def set_sysctl(self, name, value):
        (self._sysctl_root / name).parent.mkdir(parents=True, exist_ok=True)
        (self._sysctl_root / name).write_text(str(value))

    def sysctl(self, name):
        return int((self._sysctl_root / name).read_text())

    def add_link(self, name, **details):
        index = max((link.index for link in self.links.values()), default=1) + 1
        self.links[name] = Link(name, index, **{"mac": bytes((2, 0, 0, 0, 0, index)), "accept_ra": 1} | details)
        for pattern, value in _LINK_SYSCTLS.items():
            self.set_sysctl(pattern.format(name), value)

    def remove_link(self, name):
        del self.links[name]
        self.addresses = [each for each in self.addresses if each.interface != name]
        self.routes = [each for each in self.routes if each.interface != name]

    def contents(self):
        """Everything that the agent may change, for comparing."""
        paths = [path for path in self._sysctl_root.rglob("*") if path.is_file() and path.parent.name != "clat"]
        objects = self.addresses, self.routes, self.proxies, self.ip_rules
        return dict(self.links), *map(set, objects), dict(self.tables), {path: path.read_text() for path in paths}

    def _change(self, text):
        if any(refused in text for refused in self.refuses):
            raise ClatError(f"the kernel refused to {text}: Permission denied")
        self.changes.append(text)

    def _name(self, index):
        return next(link.name for link in self.links.values() if link.index == index)

    def _update(self, index, **details):
        self.links[self._name(index)] = replace(self.links[self._name(index)], **details)

    # What follows stands in for Netlink.

    def close(self):
        pass

    def dump(self):
        return Kernel(dict(self.links), tuple(self.addresses), tuple(self.routes))

    def mark_device(self, index):
        self._update(index, is_ours=True)

    def set_device(self, index, mtu, is_up):
        self._change(f"set {self._name(index)} {'up' if is_up else 'down'}")
        self._update(index, mtu=mtu, enabled=is_up)

    def delete_device(self, index):
        self._change(f"delete {self._name(index)}")
        self.remove_link(self._name(index))

    def delete_egress_filter(self, index, priority):
        pass

    def add_address(self, address, index):
        self._change(f"add address {address.value}")
        self.addresses.append(address)

    def delete_address(self, address, index):
        self._change(f"remove address {address.value}")
        self.addresses = [each for each in self.addresses if each != address]

    def add_route(self, route, index):
        self._change(f"add route {route.destination}")
        self.routes.append(route)

    def delete_route(self, route, index):
        self._change(f"remove route {route.destination}")
        self.routes.remove(route)

    def add_proxy(self, proxy, index):
        self.proxies.add(proxy)

    def delete_proxy(self, proxy, index):
        self.proxies.discard(proxy)

    def add_ip_rule(self, rule):
        self.ip_rules.add(rule)

    def delete_ip_rule(self, rule):
        self.ip_rules.discard(rule)

    # What follows stands in for the program nft.

    async def run_program(self, name, *words, stdin="", timeout=10):
        if stdin:
            table, body = re.match(r"table (.*)\ndelete table .*\n((?s:.*))", stdin).groups()
            self._change(f"{'load' if body else 'delete'} table {table}")
            self.tables = {name: text for name, text in (self.tables | {table: body}).items() if text}
            return ""
        if words == ("list", "tables"):
            return "".join(f"table {name}\n" for name in self.tables)
        if (table := " ".join(words[-2:])) not in self.tables:
            raise ClatError("nft failed: No such file or directory")
        return self.tables[table]


class FakeDatapath:
    def __init__(self, kernel):
        self._kernel, self.fast_path, self.loaded = kernel, None, None
        self.tun = SimpleNamespace(name="clat", persist=lambda: None)

    def reconnect(self):
        if "clat" not in self._kernel.links:
            self._kernel.add_link("clat", enabled=False, mac=b"", kind="tun")

    async def load(self, translation, ifindex):
        if translation != self.loaded:
            self._kernel._change("load the mappings")
            self.loaded = translation
