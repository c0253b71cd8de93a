"""`degraded` means that the NAT64 is dead: strays do not hide it, and one-way traffic does not cause it."""

import socket

import pytest

from clat.lab import peers
from clat.lab.home import CLAT_PREFIX, INTERFACES, LAN_HOST, PREFIXES, SERVER
from clat.lab.network import wait_for
from clat.lab.stranger import Stranger
from tests.lab.support import EXTERNAL_HOST, all_the_while, embedded, start


def test_strays_do_not_hide_a_dead_nat64_and_its_return_is_noticed(home, datapath):
    agent = start(home, datapath)
    peers.stop(home.nat64)
    home.nat64 = None
    translated = embedded(CLAT_PREFIX, LAN_HOST)
    with Stranger(home.provider, home.lan, {translated: EXTERNAL_HOST}, pause=0.05):
        home.lan.start("ping", "-i0.2", "-c5", SERVER)
        before = agent.status()["packets"][datapath]["6to4"]
        assert agent.wait_for("degraded")["packets"][datapath]["6to4"] > before
    home.provider.ip("link set nat64 down")
    home.start_nat64()
    agent.wait_for("up", timeout=40)  # The LAN sends nothing any more, so only our own probe can tell.


@pytest.mark.parametrize("peer", ["answers pings", "is silent"])
def test_one_way_traffic_raises_no_alarm(home, peer):
    silenced = "udp dport 514" if peer == "answers pings" else "meta nfproto ipv4"
    home.internet.nft(f"table inet t {{ chain input {{ type filter hook input priority 0; {silenced} drop; }}; }}")
    home.provider.ip("route add blackhole 192.0.2.1")  # So the probe's first step gets no error back.
    agent = home.start_agent(*INTERFACES, *PREFIXES, "--log-level", "debug")
    agent.wait_for("up")
    with (
        home.lan.socket(socket.AF_INET, socket.SOCK_DGRAM) as syslog,
        all_the_while(lambda: syslog.sendto(b"log", (SERVER, 514)), pause=0.1),
    ):
        # A second probe begins only after the first has been judged.
        wait_for(lambda: agent.log.count("so we ping 192.0.2.1") >= 2, "a second probe", timeout=60)
    assert f"so we ping {SERVER}" in agent.log
    assert [event["text"] for event in agent.status()["events"] if event["text"].startswith("degraded")] == []


def test_the_provider_is_not_blamed_for_another_firewall(home):
    agent = start(home)
    home.gateway.nft("table ip6 other { chain forward { type filter hook forward priority 0; policy drop; }; }")
    home.lan.start("ping", "-i0.2", "-w30", SERVER)
    status = agent.wait_for("degraded", broken_step="translator")
    assert (status["problems"][0]["code"], status["problems"][0]["side"]) == ("translator-blocked", "local")
    assert "no-replies" not in [each["code"] for each in status["problems"]]
