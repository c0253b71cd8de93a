"""Tests YADA and YATT beyond their scenarios. See clat/lab/realms.py for a drawing of the network."""

import random
import socket
from ipaddress import IPv6Address

import pytest
from scapy.layers.inet import IP

from clat.lab.network import wait_for
from clat.lab.realms import HOST, browse, build_realms, double_a
from clat.lab.traffic import fetch, open_socket, ping, tcp_echo, udp_echoes
from clat.lab.wiretap import Wiretap
from tests.lab.support import add_neighbour, kernel_state, traceroute, wait_for_ipv4
from tests.roles.yada.support import figure2
from tests.xlat.support import DATAGRAM, judged

DATA = random.Random(6).randbytes(1_000_000)
ANYCAST = "240.0.0.99"


def address_of(host, name="www.example", kind="A", server="127.0.0.1"):
    return host.run("dig", "+short", "+tries=2", f"@{server}", name, kind).strip()


def connected(lab, first_family="ipv4", second_family="ipv4", client="", server=""):
    """Builds two realms. Returns them, followed by the agents of the first host and of the second router."""
    first, second = build_realms(lab, first_family, second_family)
    first.resolve(double_a("www.example", second.address) + f"www.example. 300 A {HOST}\n")
    first.start_router()
    agents = first.start_host(client), second.start_router()
    if server is not None:
        second.start_host(server)
    return first, second, *agents


def headers(packet):
    outer, inner = judged(packet), IP(packet[20:])
    return (outer.src, outer.dst), (inner.src, inner.dst)


def send(sender, source, destination):
    packet = figure2(DATAGRAM, (source, "10.7.7.7"), (destination, HOST))
    with sender.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_RAW) as raw:
        raw.sendto(bytes(packet), (destination, 0))


def test_captures_match_figures_2_and_3(lab):
    first, second, *_ = connected(lab)
    taps = Wiretap(first.host, "eth0"), Wiretap(second.router, "shaft"), Wiretap(second.host, "eth0")
    assert fetch(first.host, address_of(first.host))
    figure_2, figure_3 = (("240.0.0.1", "240.0.0.2"), (HOST, HOST)), (("240.0.0.1", HOST), (HOST, "240.0.0.2"))
    assert [headers(tap.first(4)) for tap in taps] == [figure_2, figure_2, figure_3]


def test_a_capture_matches_figure_5(lab):
    first, second, *_ = connected(lab, "ipv4", "ipv6", server=None)
    second.hold_yatt_address()
    tap = Wiretap(second.host, "eth0")
    assert fetch(first.host, address_of(first.host))
    doubles = (socket.inet_aton(realm.address) + socket.inet_aton(HOST) for realm in (first, second))
    assert tap.first(6)[8:40] == b"".join(double + (1).to_bytes(8) for double in doubles)


@pytest.mark.parametrize(
    ("families", "client", "server"),
    [
        (("ipv4", "ipv4"), "", ""),
        (("ipv4", "ipv6"), "", None),
        (("ipv6", "ipv4"), "", ""),
        (("ipv4", "ipv4"), 'inside = "ipv6"', ""),
        (("ipv4", "ipv4"), "", 'inside = "ipv6"'),
    ],
    ids=["yada", "ipv6 realm", "ipv4 programs in an ipv6 realm", "ipv6 client", "ipv6 server"],
)
def test_traffic_errors_and_narrow_links(lab, families, client, server):
    first, second, *_ = connected(lab, *families, client, server)
    if server is None:
        second.hold_yatt_address()
    for realm in first, second:
        for host, link in (realm.host, "eth0"), (realm.legacy, "inner"):  # Now every checksum is verified.
            host.run("ethtool", "-K", link, "tx", "off", "rx", "off")
    target = address_of(first.host, kind="AAAA" if client else "A")
    wait_for_ipv4(first.host, target)
    assert udp_echoes(first.host, target, 8000)
    assert ping(first.host, target, "-s", 1400)
    with open_socket(first.host, target, socket.SOCK_DGRAM) as flow, pytest.raises(ConnectionRefusedError):
        flow.connect((target, 9))
        flow.send(b"?")
        flow.recv(9)
    if second.family == "ipv4":
        second.legacy.ip("route replace 10.0.0.0/24 dev inner mtu lock 1300")
    else:
        second.legacy.ip("route replace f000:2:a00:2::/64 via 2001:db8:a::2 mtu lock 1300")
    assert tcp_echo(first.host, target, DATA) == DATA
    assert f"mtu {1300 if client else 1280}" in first.host.run("ip", "route", "get", target)


def test_traceroute_shows_legacy_routers_and_both_shaft_routers(lab):
    first, *_ = connected(lab)
    for host in lab.hosts().values():
        host.sysctl("ipv4/icmp_ratelimit", 0)
    target = address_of(first.host)
    # A machine that runs an agent shows twice. A router in another realm shows as 192.0.0.8 instead of its own address.
    hops = traceroute(first.host, target)
    assert hops == ["192.0.0.8", "10.1.0.2", "10.1.0.1", "10.1.0.1", "100.64.0.2", "192.0.0.8", "192.0.0.8", target]


def test_a_host_that_does_not_know_yada_is_logged_and_its_client_told(lab):
    first, _, _, router = connected(lab, server=None)
    assert "filtered" in first.host.run("ping", "-nc1", address_of(first.host), check=False)
    assert router.status()["packets"]["dropped"] == {"not-yada": 1}
    assert f"not-yada ({HOST} > 240.0.0.1" in router.log


def test_a_source_realm_is_refused_from_the_wrong_side(lab):
    """The packet with the realm's own source is the positive control for the one with a foreign source."""
    first, second, _, router = connected(lab)
    taps = {first.address: Wiretap(first.host, "eth0"), second.address: Wiretap(second.host, "eth0")}

    def sources(realm):
        return [headers(p)[0][0] for p in taps[realm].packets() if p[9] == 4 and p[-8:] == b"payload!" and p[29] == 17]

    for destination in taps:
        for source in first.address, second.address:
            send(second.legacy, source, destination)
        assert wait_for(lambda destination=destination: sources(destination), "the honest one") == [second.address]
    assert router.status()["packets"]["dropped"]["foreign-source-realm"] == 1


def test_nobody_in_the_shaft_can_speak_in_a_routers_name(lab):
    first, second = build_realms(lab, "ipv4", "ipv4")
    router = second.start_router('outside = "ipv6"')
    first.router.ip("route add 240.0.0.7 via 100.64.0.2")
    send(first.router, second.address, "240.0.0.7")
    wait_for(lambda: "counter packets 1 " in second.router.run("nft", "list", "ruleset"), "the drop")
    assert router.status()["packets"]["python"] == {"4to6": 0, "6to4": 0}


def test_an_anycast_address_leads_to_whichever_realm_the_shaft_routes_it(lab):
    first, *others = build_realms(lab, "ipv4", "ipv4", "ipv4")
    first.resolve(double_a("www.example", ANYCAST))
    first.start_router()
    first.start_host()
    for realm in others:
        realm.start_router(anycast=ANYCAST)
        server = realm.start_host(anycast=ANYCAST)
        first.router.ip(f"route replace {ANYCAST} via 100.64.0.{realm.number}")
        assert browse(first.host, "www.example")
        assert server.status()["pool"]["held"] == 1


def test_long_yatt_prefixes_on_a_shaft_that_carries_ipv6(lab):
    long = 'yatt_space = "2001:db9::/32"\nyatt_whole_realm = true\noutside = "ipv6"'
    first, second = build_realms(lab, "ipv4", "ipv4")
    first.resolve(double_a("www.example", second.address))
    for here, there in (first, second), (second, first):
        here.router.ip(f"route add 2001:db9:f000:{there.number}::/64 via 2001:db8:5::{there.number}")
        here.start_router(long)
        here.start_host()
    tap = Wiretap(first.router, "shaft")
    assert browse(first.host, "www.example")
    assert tap.first(6)[24:40] == IPv6Address("2001:db9:f000:2:a00:2:0:1").packed


def test_a_host_serves_the_machines_behind_it_and_leaves_no_trace(lab):
    first, second = build_realms(lab, "ipv4", "ipv4")
    guest = add_neighbour(first.host, "guest", "10.0.5")
    first.router.ip("route add 10.0.5.0/24 via 10.1.0.2")
    first.legacy.ip(f"route add 10.0.5.0/24 via {HOST}")
    first.resolve(double_a("www.example", second.address))
    second.start_router()
    second.start_host()
    for host in first.host, first.router:
        wait_for(lambda host=host: host.run("ip", "address").count("inet6 fe80") == 2, "link-local addresses")
    before = kernel_state(first.host), kernel_state(first.router)
    agents = first.start_router(), first.start_host(head='lan = "guest"\n')
    target = address_of(guest, server="10.0.5.1")
    assert tcp_echo(guest, target, DATA) == DATA
    agents[1].config_file.write_text(agents[1].config_file.read_text() + "pool_hold = 9")
    assert (agents[1].clat("reload").returncode, fetch(guest, target)[:5]) == (0, "Hello")
    assert [agent.stop() for agent in agents] == [0, 0]
    assert (kernel_state(first.host), kernel_state(first.router)) == before


def test_an_unknown_realm_and_an_absent_ipv6_host_are_unreachable_and_cannot_loop(lab):
    first, second = build_realms(lab, "ipv4", "ipv6")
    first.resolve(double_a("lost.example", "240.0.0.77") + double_a("absent.example", second.address, "10.9.9.9"))
    first.start_router()
    first.start_host()
    router = second.start_router()
    for name in "lost.example", "absent.example":
        assert "Unreachable" in first.host.run("ping", "-nc1", address_of(first.host, name), check=False)
    assert router.status()["packets"]["python"] == {"4to6": 1, "6to4": 1}
