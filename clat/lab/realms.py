"""IPv4 realms around a shaft. All of them use the very same addresses."""

import subprocess
import sys
from ipaddress import IPv4Address

from clat.errors import ClatError
from clat.lab import peers
from clat.lab.agent import LabAgent
from clat.lab.network import Host, Lab, require
from clat.lab.provider import start_unbound

DRAWING = """\
             +-------+        +---------+        +---------+
  realm 1    | host1 |--------| legacy1 |--------| router1 |---+  240.0.0.1
             +-------+        +---------+        +---------+   |
              10.0.0.2    knows no YADA; Unbound             shaft
             +-------+        +---------+        +---------+   |
  realm 2    | host2 |--------| legacy2 |--------| router2 |---+  240.0.0.2
             +-------+        +---------+        +---------+
              10.0.0.2
"""
HOST = "10.0.0.2"
_BROWSER = """import http.client, sys
connection = http.client.HTTPConnection(sys.argv[1], timeout=10)
connection.request("GET", "/")
print(connection.getresponse().read().decode().strip())"""


def yatt_address(number: int) -> str:
    """Returns the YATT address of the host in realm `number`."""
    return f"f000:{number}:a00:2::1"


def double_a(name: str, realm: str, host: str = HOST, ttl: int = 300) -> str:
    """Returns a double-A record as a line of a zone file, in the form for unknown types (RFC 3597 §5)."""
    return f"{name}. {ttl} TYPE65280 \\# 8 {IPv4Address(realm).packed.hex()} {IPv4Address(host).packed.hex()}\n"


def browse(host: Host, name: str) -> str:
    """Fetches a page by name through the C library's resolver, like any program that knows nothing of realms."""
    done = subprocess.run(host.as_user(sys.executable, "-I", "-c", _BROWSER, name), capture_output=True, text=True)
    if done.returncode:
        raise ClatError(f"{host.name} cannot fetch a page from {name}: {done.stderr.splitlines()[-1]}")
    return done.stdout.strip()


class Realm:
    """A host, a legacy router and a shaft router. The realm's links carry one family, and the shaft carries both."""

    def __init__(self, shaft: Host, number: int, family: str) -> None:
        lab, self.number, self.family, self.address = shaft.lab, number, family, f"240.0.0.{number}"
        self.host, self.legacy, self.router = (lab.add_host(f"{name}{number}") for name in ("host", "legacy", "router"))
        lab.connect(self.host, "eth0", self.legacy, "inner")
        lab.connect(self.legacy, "outer", self.router, "realm")
        lab.connect(self.router, "shaft", shaft, self.router.name)
        shaft.ip(f"link set {self.router.name} master shaft")
        self.router.ip(f"address add 100.64.0.{number}/24 dev shaft", f"address add 2001:db8:5::{number}/64 dev shaft")
        self.legacy.forward()
        near, far, length = ("10.0.0.", "10.1.0.", 24) if family == "ipv4" else ("2001:db8:a::", "2001:db8:b::", 64)
        self.resolver = f"{near}1"
        self.host.ip(f"address add {near}2/{length} dev eth0", f"route add default via {near}1")
        self.legacy.ip(f"address add {near}1/{length} dev inner", f"address add {far}2/{length} dev outer")
        self.legacy.ip(f"route add default via {far}1")
        self.router.ip(f"address add {far}1/{length} dev realm", f"route add {near}0/{length} via {far}2")
        if family == "ipv6":
            self.legacy.ip(f"route add f000:{number}:a00:2::/64 via {near}2")
            self.router.ip(f"route add f000:{number}:a00:2::/64 via {far}2")
        self.host.write("resolv.conf", "nameserver 127.0.0.1\n")
        peers.start_server(self.host)

    def _start(self, machine: Host, head: str, settings: str, anycast: str | None) -> LabAgent:
        realms = f'["{self.address}", "{anycast}"]' if anycast else f'"{self.address}"'
        agent = LabAgent(machine, config=f'role = "yada"\n{head}\n[yada]\nrealm = {realms}\n{settings}')
        agent.wait_for("up")
        return agent

    def start_router(self, settings: str = "", anycast: str | None = None) -> LabAgent:
        settings = f'node = "router"\ninside = "{self.family}"\n{settings}'
        return self._start(self.router, 'wan = "shaft"\nlan = "realm"\n', settings, anycast)

    def start_host(self, settings: str = "", anycast: str | None = None, head: str = "") -> LabAgent:
        head += f'dns.upstreams = "{self.resolver}"\n'
        if self.family == "ipv6":
            head, settings = f'ipv4_address = "{HOST}"\n{head}', f'outside = "ipv6"\n{settings}'
        return self._start(self.host, head, settings, anycast)

    def hold_yatt_address(self) -> None:
        """Gives the host its YATT address. Like any IPv6 host, it then speaks YATT without an agent."""
        own = yatt_address(self.number)
        self.host.ip(f"address add {own}/128 dev eth0", f"route add f000::/6 via {self.resolver} src {own}")

    def resolve(self, records: str) -> None:
        zone = f". 60 SOA ns. admin. 1 2 3 4 5\n. 60 NS ns.\n{records}"
        start_unbound(self.legacy, self.resolver, 'module-config: "iterator"', zone)


def build_realms(lab: Lab, *families: str) -> list[Realm]:
    """Builds one realm for each family. Realm N has the address 240.0.0.N, and every other router has a route to it."""
    require("nft", "ping", "unbound")
    shaft = lab.add_host("shaft")
    shaft.ip("link add shaft type bridge mcast_snooping 0", "link set shaft up")
    realms = [Realm(shaft, number, family) for number, family in enumerate(families, 1)]
    for here in realms:
        for there in (each for each in realms if each is not here):
            here.router.ip(f"route add {there.address} via 100.64.0.{there.number}")
    return realms
