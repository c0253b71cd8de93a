"""Tests the operators' roles beyond their scenarios, which tests/lab/test_commands.py runs."""

import random
import socket
from ipaddress import IPv4Address, IPv6Address

import pytest

from clat.lab.agent import LabAgent
from clat.lab.datacentre import BORDER, CLIENT, DataCentre, mapping
from clat.lab.network import wait_for
from clat.lab.scenarios.mux import MANAGER_IN_POOL, ROUTABLE, add_customer, add_manager
from clat.lab.scenarios.operators import WEB
from clat.lab.traffic import fetch, open_socket, tcp_echo, udp_echoes
from clat.lab.wiretap import Wiretap
from tests.lab.support import all_the_while, assert_blocked, echoes, kernel_state, reconfigure, wait_for_ipv4

DATA = random.Random(4).randbytes(1_000_000)


@pytest.fixture
def centre(lab):
    centre = DataCentre(lab)
    centre.add_server(1)
    return centre


def test_a_far_ipv4_link_below_1260_bytes(centre, datapath):
    centre.start_border(f'datapath = "{datapath}"\n{BORDER}{WEB}')
    centre.router.ip("route replace 198.51.100.0/24 dev client mtu lock 600")
    assert tcp_echo(centre.client, "192.0.2.1", DATA) == DATA


@pytest.mark.parametrize(
    ("settings", "shapes"),
    [
        ("", {(44, 1280), (44, 224)}),
        ("lowest_ipv6_mtu = 1500", {(17, 1448)}),
        ("lowest_ipv6_mtu = 1500\nfragment_header = true", {(44, 1456)}),
    ],
)
def test_mtu_and_fragment_header_settings(centre, datapath, settings, shapes):
    centre.start_border(f'datapath = "{datapath}"\n{BORDER}{WEB}[translator]\n{settings}')
    wait_for_ipv4(centre.client, "192.0.2.1")
    tap = Wiretap(centre.router, "server1")
    assert udp_echoes(centre.client, "192.0.2.1", 1400)
    assert {(p[6], len(p)) for p in tap.packets() if p[8:14] == IPv6Address("2001:db8:46::").packed[:6]} == shapes


@pytest.mark.parametrize("source", ["192.0.2.9", "203.0.113.9"], ids=["in the pool", "outside it"])
def test_one_way_mappings(centre, datapath, source):
    rules = WEB + 'direction = "4to6"\n' + mapping(source, "2001:db8:12:1::c")
    both_ways = f'datapath = "{datapath}"\n{BORDER}{rules}'
    agent = centre.start_border(both_ways + 'direction = "6to4"\n')
    centre.router.ip(f"route add {source} via 10.0.1.2")  # Only the pool is routed to the gateway so far.
    with open_socket(centre.client, CLIENT, socket.SOCK_DGRAM) as flow:
        flow.sendto(b"?", ("192.0.2.1", 7))
        assert flow.recvfrom(9) == (b"?", (source, 7))
    assert_blocked(lambda: udp_echoes(centre.client, source, timeout=0.3), until=lambda: reconfigure(agent, both_ways))


def test_a_large_table_reloads_without_loss(centre):
    rows = [f"{IPv4Address('100.64.0.0') + n},2001:db8:99::{n >> 16:x}:{n & 0xFFFF:x}" for n in range(100_000)]
    table = centre.router.write("table.csv", "\n".join(rows))
    agent = centre.start_border(f'eam_file = "{table}"\n{BORDER}{WEB}')
    wait_for_ipv4(centre.client, "192.0.2.1")
    centre.add_server(2)
    table.write_text("\n".join([*rows[50:], "192.0.2.2,2001:db8:12:2::c"]))
    with open_socket(centre.client, CLIENT, socket.SOCK_DGRAM) as flow:
        flow.connect(("192.0.2.1", 7))
        with all_the_while(lambda: echoes(flow)) as results:
            assert agent.clat("reload").returncode == 0
    assert set(results) == {True}
    assert fetch(centre.client, "192.0.2.2")
    assert agent.status()["packets"]["python"] == {"4to6": 0, "6to4": 0}


def test_the_device_is_down_while_it_cannot_translate(centre):
    agent = centre.start_border(BORDER + WEB)
    agent.host.ip("route delete ::/0", "address delete 2001:db8:f:1::2/64 dev eth0")
    agent.wait_for("waiting", reason="no link with an IPv6 route is up")
    assert "clat" not in agent.host.run("ip", "link", "show", "up").replace("clat-", "")


@pytest.mark.parametrize("start", [ROUTABLE, "0:0:0:0:0"])
def test_mux_with_errors_and_large_packets(lab, datapath, start):
    manager = add_manager(lab)
    customer, address = add_customer(manager, 0xFFFE, start, datapath), f"{start}:fffe:10.0.0.1"
    for host in lab.hosts().values():
        for link in set(host.run("ip", "-br", "link", "show", "type", "veth").replace("@", " ").split()) & {
            "inside",
            "outside",
            "uplink",
            "lan",
            customer.name,
        }:
            host.run("ethtool", "-K", link, "tx", "off", "rx", "off")
    wait_for_ipv4(manager, address)
    lab.hosts()["gw64_65534"].ip("route replace 10.0.0.0/24 dev lan mtu lock 1300")
    assert tcp_echo(manager, address, DATA) == tcp_echo(customer, MANAGER_IN_POOL, DATA) == DATA
    assert udp_echoes(manager, address, 5000)
    with open_socket(manager, address, socket.SOCK_DGRAM) as flow, pytest.raises(ConnectionRefusedError):
        flow.connect((address, 9))
        flow.send(b"?")
        flow.recv(9)


def test_a_gw66_leaves_no_trace(lab):
    host = lab.add_host("gw66")
    lab.connect(host, "outside", lab.add_host("other"), "eth0")
    host.ip("address add 2001:db8:b::1/64 dev outside")
    wait_for(lambda: "fe80" in host.run("ip", "address"), "the link")
    before = kernel_state(host)
    agent = LabAgent(host, config='role = "gw66"\nlan = "outside"\nmux.cnid = 7')
    agent.wait_for("up")
    assert "iif outside" in host.run("ip", "-6", "rule")
    agent.stop()
    assert kernel_state(host) == before
