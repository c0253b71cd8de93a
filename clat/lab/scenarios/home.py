"""The home gateway."""

from socket import IPPROTO_TCP

from clat.lab.agent import LabAgent
from clat.lab.home import DRAWING, INTERFACES, PREFIXES, SERVER, Home, static_home
from clat.lab.network import Lab, wait_for
from clat.lab.scenarios.story import expect, step
from clat.lab.traffic import fetch, ping
from clat.lab.wiretap import Wiretap, describe


def _start(home: Home, *flags: str) -> LabAgent:
    print(DRAWING, end="")
    step(f"On the gateway: clat run {' '.join(flags)}")
    return home.start_agent(*flags)


def _show_ipv4(home: Home, agent: LabAgent) -> None:
    before, after = Wiretap(home.gateway, "lan"), Wiretap(home.gateway, "wan")
    agent.wait_for("up")
    wait_for(lambda: ping(home.lan, SERVER, timeout=0.3), "an answer to ping")
    page = fetch(home.lan, SERVER)
    step(f"The LAN host fetches http://{SERVER}/", page)
    expect(page.startswith("Hello"), "the page came")
    step(
        "Its first packet",
        f"before the gateway: {describe(before.first(IPPROTO_TCP))}",
        f"after the gateway:  {describe(after.first(IPPROTO_TCP))}",
    )
    versions = [packet[0] >> 4 for packet in after.packets()]
    step(f"The uplink carried {versions.count(6)} IPv6 packets and {versions.count(4)} IPv4 packets")
    expect(6 in versions and 4 not in versions, "no IPv4 on the uplink")
    step("clat status", agent.clat("status").stdout)


def static(lab: Lab) -> None:
    home = static_home(lab)
    _show_ipv4(home, _start(home, *INTERFACES, *PREFIXES))
