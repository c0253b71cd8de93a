"""The agent provides IPv4 on uplinks that delegate no prefix."""

import socket
from ipaddress import IPv6Address

import pytest

from clat.lab.home import DELEGATION, GATEWAY6_BY_SLAAC, INTERFACES, PREF64, SERVER, SERVER6, full_home
from clat.lab.network import wait_for
from clat.lab.traffic import fetch, open_socket, ping, udp_echoes
from clat.lab.wiretap import Wiretap
from tests.lab.support import (
    EXTERNAL_HOST,
    add_neighbour,
    arrives,
    assert_blocked,
    assert_filtered,
    datagram,
    dhcpv6_requests,
    echoes,
    kernel_state,
    reconfigure,
    start_learning,
    traceroute,
    wait_for_ipv4,
)


@pytest.fixture
def home(lab):
    return full_home(lab, delegation=None)


def add_lan_host(home):
    host = home.lab.add_host("second")
    home.lan.ip(f"link add second link eth0 netns {host.namespace} type macvlan")
    host.ip("link set second up", "address add 192.168.1.3/24 dev second", "route add default via 192.168.1.1")
    return host


def own_addresses(home):
    return wait_for(
        lambda: home.gateway.run("ip", "-6", "-br", "address", "show", "wan", "scope", "global", "-tentative"), "SLAAC"
    )


@pytest.mark.parametrize(("uplink", "mode"), [("slaac", "address"), ("filtered", "shared"), ("mobile", "address")])
def test_everyone_has_ipv4_behind_one_address(home, datapath, uplink, mode):
    if uplink == "filtered":
        home.admit_only_gateway()
    if uplink == "mobile":
        home.make_uplink_point_to_point()
        home.services.advertise()
    second = add_lan_host(home)
    agent = start_learning(home, datapath=datapath)
    status = agent.status()
    assert (status["mode"], status["clat_prefix"]) == (mode, None)
    assert "no prefix is delegated" in status["mode_reason"]
    tap = Wiretap(home.provider, "line")
    for host in home.lan, second, home.gateway:
        assert ping(host, SERVER)
        assert fetch(host, SERVER)
        assert udp_echoes(host, SERVER, 8000)
    assert [traceroute(host, SERVER)[-1] for host in (second, home.gateway)] == [SERVER] * 2
    sources = {
        str(IPv6Address(p[8:24])) for p in tap.packets() if p[24:40] == IPv6Address(f"2001:db8:64::{SERVER}").packed
    }
    assert sources == {status["clat_address"]}
    assert fetch(home.gateway, SERVER6)
    if uplink == "mobile":
        wait_for_ipv4(home.lan, SERVER6)
    assert_filtered(agent, datagram(home.provider, status["clat_address"], home.gateway, source=EXTERNAL_HOST))


def test_conflicts_both_ways_even_while_the_agent_is_dead(home, datapath):
    agent = start_learning(home, 'mode = "address"', datapath)
    first = agent.status()["clat_address"]
    agent.stop()
    home.provider.ip(f"address add {first}/128 dev line")
    agent.start()
    second = agent.wait_for("up")["clat_address"]
    assert second != first
    wait_for_ipv4(home.lan)
    agent.stop(9)
    # This makes the provider send a unicast neighbour solicitation.
    home.provider.ip(f"neighbour replace {second} dev line lladdr 02:00:00:00:00:02 nud probe")
    wait_for(lambda: "REACHABLE" in home.provider.run("ip", "neighbour", "show", second), "an answer")
    home.provider.sysctl("ipv6/conf/line/accept_dad", 1)
    home.provider.run("ip", "address", "add", f"{second}/128", "dev", "line")
    wait_for(
        lambda: second in home.provider.run("ip", "address", "show", "dadfailed"),
        "the provider's duplicate address detection to fail",
    )


def test_a_fixed_address_that_is_taken_is_a_reason_to_wait(home):
    home.start_agent(*INTERFACES, config='clat_address = "2001:db8:1::1"').wait_for(
        "waiting", reason="2001:db8:1::1 is in use on wan"
    )


def test_auto_moves_up(home):
    home.admit_only_gateway()
    agent = start_learning(home)
    assert agent.status()["clat_address"] == GATEWAY6_BY_SLAAC
    home.provider.nft("delete table ip6 admit")
    agent.wait_for("up", mode="address")
    home.services.delegate(DELEGATION)
    agent.wait_for("up", timeout=60, mode="prefix")
    wait_for_ipv4(home.lan)


def test_an_unrouted_delegation_is_given_up_and_old_flows_live_on(lab):
    home = full_home(lab)
    home.provider.ip(f"route delete {DELEGATION}")
    agent = home.start_agent(*INTERFACES)
    agent.wait_for("up", mode="prefix")
    with open_socket(home.lan, SERVER, socket.SOCK_DGRAM, timeout=0.2) as flow:
        flow.connect((SERVER, 7))
        wait_for(lambda: echoes(flow), "the flow")
    assert "does not route" in agent.wait_for("up", mode="address")["mode_reason"]


def test_a_single_64_serves_the_lan_and_the_translator(lab):
    home = full_home(lab, delegation="2001:db8:aa00::/64")
    assert start_learning(home).status()["clat_address"].startswith("2001:db8:aa00:0:")
    wait_for_ipv4(home.lan, SERVER6)


@pytest.mark.parametrize("mode", ["address", "shared"])
def test_renumbering_and_an_opened_port(home, datapath, mode):
    pinhole = '[[firewall.open]]\nport = 5000\nprotocol = "udp"\nto = "192.168.1.2"'
    agent = start_learning(home, f'mode = "{mode}"\n{pinhole}', datapath)
    home.provider.ip("address add 2001:db8:2::1/64 dev line", "address delete 2001:db8:1::1/64 dev line")
    home.services.advertise("prefix 2001:db8:1::/64 { AdvPreferredLifetime 0; }; prefix 2001:db8:2::/64 {};")
    wait_for(lambda: agent.wait_for("up", mode=mode)["clat_address"].startswith("2001:db8:2:"), "the new prefix")
    wait_for_ipv4(home.lan)
    address = agent.status()["clat_address"]
    assert arrives(home.provider, address, home.lan, source=EXTERNAL_HOST)


def test_standby_comes_and_goes(lab, datapath):
    home = full_home(lab)
    agent = start_learning(home, datapath=datapath)
    with open_socket(home.lan, SERVER, socket.SOCK_DGRAM, timeout=0.2) as flow:
        flow.connect((SERVER, 7))
        assert echoes(flow)
        home.provider.ip("address add 100.65.0.1/24 dev line", "route add 192.168.1.0/24 via 100.65.0.2")
        home.gateway.ip("address add 100.65.0.2/24 dev wan", "route add default via 100.65.0.1")
        agent.wait_for("standby")
        tap = Wiretap(home.gateway, "wan")
        wait_for(lambda: echoes(flow), "the flow on native IPv4")
        assert {packet[12:16] for packet in tap.packets() if packet[0] == 0x45} == {
            socket.inet_aton(a) for a in (SERVER, "100.65.0.2")
        }
        assert agent.clat("status").returncode == 0
        assert_filtered(agent, datagram(home.provider, "192.168.1.2", home.lan))
        reconfigure(agent, "")
        home.gateway.ip("address flush dev wan to 100.65.0.0/24")
        agent.wait_for("up")
        wait_for(lambda: echoes(flow), "the flow through the translator")


def test_a_dead_default_route_can_be_ignored(home):
    home.gateway.ip("address add 100.65.0.2/24 dev wan", "route add default via 100.65.0.1")
    start_learning(home, 'native_ipv4 = "ignore"')
    assert fetch(home.lan, SERVER)


def test_a_host_alone(home, datapath):
    laptop = home.gateway
    own_addresses(home)
    office = add_neighbour(laptop, "dock", "10.5.5")
    office.ip("address add 2001:db8:7::2/64 dev eth0", "route add 2001:db8:5::/64 via 2001:db8:7::1")
    laptop.ip("address add 2001:db8:7::1/64 dev dock", "route add 2001:db8:9::/48 via 2001:db8:7::2 proto ra")
    before, tap = kernel_state(laptop), Wiretap(laptop, "wan")
    agent = home.start_agent("--datapath", datapath)
    agent.wait_for("up", wan="wan", mode="address")
    assert fetch(laptop, SERVER)
    assert arrives(home.provider, GATEWAY6_BY_SLAAC, laptop)
    assert laptop.run("cat", "/proc/sys/net/ipv6/conf/dock/accept_ra") == "2\n"

    def become_a_router():
        assert not dhcpv6_requests(tap)
        assert agent.stop() == 0
        assert kernel_state(laptop) == before
        laptop.sysctl("ipv6/conf/wan/accept_ra", 2)
        laptop.forward()

    assert_blocked(datagram(office, SERVER6, home.internet), until=become_a_router)
    # As a control, the same tap sees DHCPv6 from an agent that has a LAN to serve.
    home.start_agent(*INTERFACES)
    wait_for(lambda: dhcpv6_requests(tap), "a gateway's DHCPv6 messages")


def test_a_host_moves_to_another_network(home):
    agent = home.start_agent()
    agent.wait_for("up")
    home.services.stop("radvd", "announcer")
    home.provider.ip("link set line down")
    agent.wait_for("waiting")
    home.provider.ip("link set line up", "address add 2001:db8:2::1/64 dev line")
    home.start_nat64("2001:db8:65::/96")
    home.services.resolve("2001:db8:65::/96")
    home.services.advertise("prefix 2001:db8:2::/64 {};")
    wait_for_ipv4(home.gateway)
    assert agent.wait_for("up")["pref64"]["prefix"] != PREF64
