"""The scenarios for YADA and YATT."""

from ipaddress import IPv4Address, IPv4Network
from socket import IPPROTO_IPIP, IPPROTO_TCP

from clat.lab.agent import LabAgent
from clat.lab.network import Lab
from clat.lab.realms import DRAWING, HOST, Realm, browse, build_realms, double_a, yatt_address
from clat.lab.scenarios.story import expect, fetched, step, works
from clat.lab.wiretap import Wiretap, describe

POOL = IPv4Network("198.18.0.0/20")


def _build(lab: Lab, second_family: str) -> tuple[Realm, Realm, LabAgent]:
    print(DRAWING, end="")
    first, second = build_realms(lab, "ipv4", second_family)
    first.resolve(record := double_a("www.example", second.address))
    step("Unbound has a double-A record", record)
    first.start_router()
    router, host = second.start_router(), first.start_host()
    for agent in host, router:
        step(f"The configuration of {agent.host.name}", agent.config_file.read_text())
    return first, second, host


def _both_headers(packet: bytes) -> str:
    return f"{describe(packet)}; inside {describe(packet[20:])}"


def _browse(realm: Realm) -> str:
    """Fetches a page by name, and returns the client address that the server saw."""
    step(
        f"An unmodified program on {realm.host.name} fetches http://www.example/",
        page := browse(realm.host, "www.example"),
    )
    return page.removeprefix("Hello, ")


def yada(lab: Lab) -> None:
    first, second, agent = _build(lab, "ipv4")
    second.start_host()
    leaving, arriving = Wiretap(first.host, "eth0"), Wiretap(second.host, "eth0")
    expect(IPv4Address(_browse(first)) in POOL, f"the other {HOST} answers, and sees its client in its pool")
    step(
        "The first packet",
        f"as it leaves:  {_both_headers(leaving.first(IPPROTO_IPIP))}",
        f"as it arrives: {_both_headers(arriving.first(IPPROTO_IPIP))}",
    )
    step("clat status", agent.clat("status").stdout)


def yatt(lab: Lab) -> None:
    first, second, _ = _build(lab, "ipv6")
    step(f"Realm 2 is IPv6-only. Its host is {yatt_address(2)}, and runs no agent")
    second.hold_yatt_address()
    works(second.host, yatt_address(1), "a path to the IPv4-only host")
    leaving, arriving = Wiretap(first.host, "eth0"), Wiretap(second.host, "eth0")
    expect(_browse(first) == yatt_address(1), "the IPv6-only server sees its client's YATT address")
    step(
        "The first packet",
        f"as it leaves:  {_both_headers(leaving.first(IPPROTO_IPIP))}",
        f"as it arrives: {describe(arriving.first(IPPROTO_TCP))}",
    )
    expect(
        IPv4Address(fetched(second.host, yatt_address(1))) in POOL, "the IPv4-only server sees its client in its pool"
    )
