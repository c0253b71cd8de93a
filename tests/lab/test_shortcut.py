"""With `translator.shortcut`, traffic with the NAT64 skips the IPv6 pass, and nothing else changes."""

import random

import pytest

from clat.lab.home import SERVER, full_home
from clat.lab.network import wait_for
from clat.lab.traffic import ping, tcp_echo, udp_echoes
from tests.lab.support import (
    assert_filtered,
    kernel_state,
    start,
    start_learning,
    traceroute,
    unsolicited_datagrams,
    wait_for_ipv4,
)

SHORTCUT = "translator.shortcut = true\n"
DATA = random.Random(5).randbytes(3_000_000)


def forwarded_as_ipv6(host):
    return int(host.run("grep", "Ip6OutForwDatagrams", "/proc/net/snmp6").split()[1])


def takes_the_shortcut(home):
    before = forwarded_as_ipv6(home.gateway)
    return udp_echoes(home.lan, SERVER, timeout=0.3) and forwarded_as_ipv6(home.gateway) == before


def takes_the_ipv6_pass(home):
    """The positive control for `not takes_the_shortcut(home)`, which also holds if the echo is merely lost."""
    before = forwarded_as_ipv6(home.gateway)
    return udp_echoes(home.lan, SERVER) and forwarded_as_ipv6(home.gateway) > before


@pytest.mark.parametrize("offloads", [True, False])
def test_traffic_is_the_same_and_strangers_stay_out(home, datapath, offloads):
    home.set_offloads(offloads)
    agent = start(home, datapath)
    hops, took_the_shortcut = traceroute(home.lan, SERVER), takes_the_shortcut(home)
    assert takes_the_ipv6_pass(home)
    agent.config_file.write_text(SHORTCUT)
    assert agent.clat("reload").returncode == 0
    assert (took_the_shortcut, takes_the_shortcut(home)) == (False, datapath == "ebpf")
    assert takes_the_ipv6_pass(home) == (datapath != "ebpf")
    assert traceroute(home.lan, SERVER) == hops
    assert tcp_echo(home.lan, SERVER, DATA) == tcp_echo(home.gateway, SERVER, DATA) == DATA
    assert udp_echoes(home.lan, SERVER, 8000)
    assert ping(home.lan, SERVER, "-s", 1400)
    assert_filtered(agent, *unsolicited_datagrams(home))


@pytest.mark.parametrize(("uplink", "mode"), [("slaac", "address"), ("mobile", "address"), ("filtered", "shared")])
def test_every_kind_of_uplink(lab, uplink, mode):
    home = full_home(lab, delegation=None)
    if uplink == "filtered":
        home.admit_only_gateway()
    if uplink == "mobile":
        home.make_uplink_point_to_point()
        home.services.advertise()
    start_learning(home, SHORTCUT).wait_for("up", mode=mode)
    assert takes_the_shortcut(home) == (mode != "shared")
    assert takes_the_ipv6_pass(home) == (mode == "shared")
    assert tcp_echo(home.lan, SERVER, DATA) == DATA


def test_it_outlives_a_crash_is_repaired_and_leaves_no_trace(home):
    before = kernel_state(home.gateway)
    agent = start(home, config=SHORTCUT)
    wait_for(lambda: takes_the_shortcut(home), "the shortcut")
    agent.stop(9)
    assert takes_the_shortcut(home)
    agent.start()
    agent.wait_for("up")
    for damage in "nft flush ruleset", "ip link delete clat":
        home.gateway.run(*damage.split())
        wait_for(lambda: takes_the_shortcut(home), "the repair")
    agent.stop()
    assert kernel_state(home.gateway) == before


def test_it_gives_way_to_another_firewall_unless_told_otherwise(home):
    agent = start(home, config=SHORTCUT)
    home.gateway.nft("add table inet other")
    wait_for(lambda: "another firewall" in (agent.status()["warning"] or ""), "the warning")
    wait_for(lambda: "clat" not in home.gateway.run("nft", "list", "tables", "netdev"), "the shortcut to go")
    assert (udp_echoes(home.lan, SERVER), takes_the_shortcut(home)) == (True, False)
    assert takes_the_ipv6_pass(home)
    for tracked, status in ("true", 2), ("false", 0):
        agent.config_file.write_text(f"{SHORTCUT}firewall.track_ipv6 = {tracked}")
        assert agent.clat("reload").returncode == status
    assert takes_the_shortcut(home)


def test_it_follows_an_uplink_that_is_recreated(home):
    start(home, config=SHORTCUT)
    home.gateway.ip("link delete wan")
    home.plug_uplink()
    home.configure_uplink_by_hand()
    wait_for_ipv4(home.lan)
    wait_for(lambda: takes_the_shortcut(home), "the shortcut")
