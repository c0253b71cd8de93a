"""Tests MTUs, fragments and ICMP errors on the live path."""

import random
import socket

import pytest
from scapy.layers.inet import TCP

from clat.lab.home import SERVER, SERVER6
from clat.lab.network import wait_for
from clat.lab.traffic import fetch, open_socket, ping, tcp_echo, udp_echoes
from clat.lab.wiretap import Wiretap
from tests.lab.support import assert_filtered, start, traceroute, unsolicited_datagrams
from tests.xlat.support import dissect

MAPPED_SERVER = f'[[eam]]\nipv4 = "203.0.113.6"\nipv6 = "{SERVER6}"\n'
DATA = random.Random(2).randbytes(2_000_000)
SO_NO_CHECK, UDP_SEGMENT = 11, 103


def set_uplink_mtu(home, mtu):
    home.gateway.ip(f"link set wan mtu {mtu}")
    home.provider.ip(f"link set line mtu {mtu}")


@pytest.fixture(params=[1500, 1280])
def mtu(request, home):
    set_uplink_mtu(home, request.param)
    return request.param


def test_large_datagrams_and_pings(home, datapath, mtu):
    home.set_offloads(False)
    start(home, datapath, MAPPED_SERVER)
    for size in 1472, 8000:
        assert udp_echoes(home.lan, SERVER, size)
    # The server's first reply may only teach it the path's MTU.
    assert any(ping(home.lan, "203.0.113.6", "-s", 4000) for _ in range(2))
    assert f"mtu = {mtu - 28}" in home.lan.run("ping", "-nc1", "-Mdo", "-s", 1472, SERVER, check=False)
    assert ping(home.lan, SERVER, "-Mdo", "-s", mtu - 28 - 28)


def test_zero_checksums(home, datapath, mtu):
    home.set_offloads(False)
    start(home, datapath)
    with open_socket(home.lan, SERVER, socket.SOCK_DGRAM) as connection:
        connection.setsockopt(socket.SOL_SOCKET, SO_NO_CHECK, 1)
        for size in 101, 5001:
            connection.sendto(DATA[:size], (SERVER, 7))
            assert connection.recv(9000) == DATA[:size]


@pytest.mark.parametrize("rp_filter", [0, 1])
def test_traceroute_shows_every_hop(home, datapath, mtu, rp_filter):
    home.gateway.sysctl("ipv4/conf/all/rp_filter", rp_filter)
    start(home, datapath)
    hops = traceroute(home.lan, SERVER)
    assert (hops[:3], hops[-1]) == (["192.168.1.1", "192.0.0.8", "192.0.0.8"], SERVER)


def test_tcp_survives_narrow_links(home, datapath, mtu):
    home.set_offloads(False)
    start(home, datapath, MAPPED_SERVER)
    home.provider.ip(
        "route replace 2001:db8:5::/64 dev core mtu lock 1280 metric 1",
        "route replace 198.51.100.0/24 dev core mtu lock 1300",
    )
    for target in "203.0.113.6", SERVER:
        assert tcp_echo(home.lan, target, DATA) == DATA
        assert mtu == 1280 or "mtu 1" in home.lan.run("ip", "route", "get", target)


def test_the_mtu_is_followed_and_the_mss_clamped(home, datapath):
    agent = start(home, datapath)
    set_uplink_mtu(home, 1400)
    agent.wait_for("up", ipv4_mtu=1372)
    home.gateway.sysctl("ipv6/conf/wan/mtu", 1340)
    agent.wait_for("up", ipv4_mtu=1312)
    taps = Wiretap(home.gateway, "wan"), Wiretap(home.gateway, "lan")
    assert fetch(home.lan, SERVER)
    segments = [[dissect(packet)[TCP] for packet in tap.packets() if TCP in dissect(packet)] for tap in taps]
    assert dict(segments[0][0].options)["MSS"] == dict(segments[1][1].options)["MSS"] == 1312 - 40


def test_udp_without_df_stays_whole_until_the_path_objects(home, datapath):
    start(home, datapath, MAPPED_SERVER)
    uplink = Wiretap(home.gateway, "wan")
    assert udp_echoes(home.lan, "203.0.113.6", 1420)
    assert [len(p) for p in uplink.packets() if p[24:40] == socket.inet_pton(socket.AF_INET6, SERVER6)] == [1468]
    home.provider.ip("route replace 2001:db8:5::/64 dev core mtu lock 1280 metric 1")
    wait_for(lambda: udp_echoes(home.lan, "203.0.113.6", 1420, timeout=0.2), "the datagram to be fragmented")


def test_fragment_header_shows_on_the_wire_and_strangers_stay_out(home, datapath):
    agent = start(home, datapath, MAPPED_SERVER + "[translator]\nfragment_header = true")
    uplink = Wiretap(home.gateway, "wan")
    assert udp_echoes(home.lan, "203.0.113.6")
    assert uplink.first(44)[40:44] == b"\x11\0\0\0"
    assert udp_echoes(home.lan, SERVER, 8000)
    assert_filtered(agent, *unsolicited_datagrams(home))


@pytest.mark.parametrize("tracked", ["true", "false"])
def test_fragments_and_missing_checksums_stay_in_the_kernel(home, tracked):
    home.set_offloads(False)
    agent = start(home, config=f"firewall.track_ipv6 = {tracked}\n{MAPPED_SERVER}")
    assert udp_echoes(home.lan, "203.0.113.6", 8000)
    with open_socket(home.lan, SERVER, socket.SOCK_DGRAM) as connection:
        connection.setsockopt(socket.SOL_SOCKET, SO_NO_CHECK, 1)
        for size in 0, 1, 183, 184, 185, 1444:
            connection.sendto(DATA[:size], ("203.0.113.6", 7))
            assert connection.recv(9000) == DATA[:size]
    assert agent.status()["packets"]["python"] == {"4to6": 0, "6to4": 0}
    assert ("2001:db8:aa00:ff:" in home.gateway.run("conntrack", "-L", "-f", "ipv6")) == (tracked == "true")


def test_udp_gso_packets(home, datapath):
    """QUIC implementations send their datagrams with UDP segmentation offload."""
    home.set_offloads(False)
    home.lan.run("ethtool", "-K", "eth0", "tx", "on", "tx-udp-segmentation", "on", "gso", "on")
    start(home, datapath)
    with open_socket(home.lan, SERVER, socket.SOCK_DGRAM) as connection:
        connection.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, 1200)
        connection.sendto(DATA[:12_500], (SERVER, 7))
        assert sorted(connection.recv(9000) for _ in range(11)) == sorted(
            DATA[:12_500][at : at + 1200] for at in range(0, 12_500, 1200)
        )
