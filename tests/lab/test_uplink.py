"""The gateway configures itself against Kea, Unbound and radvd, and follows them."""

import socket
import struct
from ipaddress import IPv6Address

import pytest
from scapy.layers.inet6 import ICMPv6ND_RA, ICMPv6NDOptPREF64

from clat.lab.home import DELEGATION, INTERFACES, PREF64, SERVER, SERVER6, full_home
from clat.lab.network import wait_for
from clat.lab.provider import RESOLVER
from clat.lab.traffic import fetch, udp_echoes
from clat.lab.wiretap import Wiretap
from tests.lab.support import kernel_state, reboot, start_learning, wait_for_ipv4, wait_for_slaac
from tests.xlat.support import dissect

NEW_PREF64, NEW_DELEGATION = "2001:db9:1::/48", "2001:db8:bb00::/56"


def delegated(agent):
    return [each["prefix"] for each in agent.status()["delegated"]]


def dhcp_messages(tap):
    """Returns the type of each DHCPv6 message that the tap has seen, in either direction."""
    return [packet[48] for packet in tap.packets() if packet[6] == 17 and packet[42:44] in (b"\2\x22", b"\2\x23")]


def renumber(home):
    home.provider.ip(f"route delete {DELEGATION}")
    home.route_to_gateway(NEW_DELEGATION)
    home.services.delegate(NEW_DELEGATION)


def wait_for_deprecation(home):
    wait_for(
        lambda: "2001:db8:aa00:" not in home.lan.run("ip", "-6", "address", "show", "-deprecated"), "the withdrawal"
    )


@pytest.mark.parametrize("source", ["ra", "dns"])
def test_cold_start(lab, source):
    home = full_home(lab, source)
    lan = Wiretap(home.lan, "eth0")
    agent = start_learning(home)
    wait_for_ipv4(home.lan, SERVER6)
    assert fetch(home.lan, SERVER6).startswith("Hello, 2001:db8:aa00:0:")
    status = agent.status()
    assert (status["pref64"]["source"], status["mode"], delegated(agent)) == (source, "prefix", [DELEGATION])
    wait_for(lambda: any(ICMPv6NDOptPREF64 in dissect(packet) for packet in lan.packets()), "PREF64 on the LAN")
    assert "unreachable 2001:db8:aa00::/56" in home.gateway.run("ip", "-6", "route")


def test_a_stop_leaves_no_trace_and_tells_the_lan(lab):
    home = full_home(lab)
    wait_for_slaac(home.gateway)
    before, uplink = kernel_state(home.gateway), Wiretap(home.gateway, "wan")
    agent = start_learning(home, "dhcpv6.release_on_stop = true")
    wait_for_ipv4(home.lan, SERVER6)
    assert agent.stop() == 0
    assert kernel_state(home.gateway) == before
    assert dhcp_messages(uplink)[-2:] == [8, 7]
    assert "default" not in home.lan.run("ip", "-6", "route")


@pytest.mark.parametrize("source", ["ra", "dns"])
def test_a_late_nat64_and_then_another(lab, source):
    home = full_home(lab, announces_by=None)
    agent = home.start_agent(*INTERFACES)
    wait_for(lambda: "no NAT64 prefix" in agent.wait_for("waiting")["reason"], "the reason")
    assert "Unreachable" in home.lan.run("ping", "-nc1", SERVER, check=False)
    for prefix in PREF64, NEW_PREF64:
        home.start_nat64(prefix)
        home.services.announce({prefix: 1800}) if source == "ra" else home.services.resolve(prefix)
        wait_for_ipv4(home.lan)
    home.services.announce({NEW_PREF64: 0}) if source == "ra" else home.services.resolve()
    if source == "dns":  # DNS cannot withdraw a prefix that works.
        home.provider.ip(f"route replace blackhole {NEW_PREF64}")
        home.lan.start("ping", "-i0.2", "-w30", SERVER)
    agent.wait_for("waiting", timeout=40, pref64=None)


def test_renewals_lose_nothing_and_a_new_delegation_is_followed(lab):
    home = full_home(lab, lifetime=12)
    agent = start_learning(home)
    wait_for_ipv4(home.lan, SERVER6)
    uplink = Wiretap(home.gateway, "wan")
    wait_for(lambda: not udp_echoes(home.lan, SERVER) or dhcp_messages(uplink)[1:].count(7) >= 2, "two renewals")
    # Renew is 5 and Reply is 7. The tap may have opened between a request and its Reply.
    assert [5, 7, 5, 7] in (dhcp_messages(uplink)[:4], dhcp_messages(uplink)[1:5])
    renumber(home)
    wait_for_ipv4(home.lan)
    wait_for(lambda: delegated(agent)[0] == NEW_DELEGATION, "the status")
    wait_for_deprecation(home)
    wait_for_ipv4(home.lan, SERVER6)
    stale = home.lan.run("ip", "-6", "-br", "address", "show", "to", DELEGATION).split()[2].split("/")[0]
    assert "code 5" in home.lan.run("ping", "-nc1", "-I", stale, SERVER6, check=False).replace("Unknown code", "code")


def test_the_uplink_flaps_and_is_then_recreated_with_another_prefix(lab):
    home = full_home(lab)
    agent = start_learning(home)
    wait_for_ipv4(home.lan, SERVER6)  # The LAN host must have the prefix, or its withdrawal would prove nothing.
    home.gateway.ip("link set wan down")
    agent.wait_for("waiting", reason="the uplink wan is switched off")
    home.gateway.ip("link set wan up")
    wait_for_ipv4(home.lan)
    home.gateway.ip("link delete wan")
    agent.wait_for("waiting", reason="the uplink wan does not exist")
    home.plug_uplink()
    renumber(home)
    home.services.advertise()
    wait_for_ipv4(home.lan)
    wait_for_deprecation(home)


def test_a_reboot_keeps_the_prefix_or_withdraws_it(lab):
    home = full_home(lab)
    agent = start_learning(home)
    before = agent.status()["clat_prefix"]
    wait_for_ipv4(home.lan, SERVER6)
    reboot(agent)
    home.services.stop("kea")
    agent.start()
    agent.wait_for("up", clat_prefix=before)
    reboot(agent)
    renumber(home)
    agent.start()
    wait_for_deprecation(home)
    wait_for_ipv4(home.lan)


def test_damaged_state_is_set_aside(lab):
    home = full_home(lab)
    (home.gateway.folder / "state").mkdir()
    (home.gateway.folder / "state/state.json").write_text('{"format": 1, "duid": 7')
    agent = start_learning(home)
    assert "warning" in agent.log
    assert (agent.state_dir / "state.json.damaged").read_text().endswith("7")


def test_settings_an_address_and_prefix_exclude(lab):
    home = full_home(lab)
    excluded = {"excluded-prefix": "2001:db8:aa00::", "excluded-prefix-len": 64}
    home.services.delegate(DELEGATION, pool=excluded, pools=[{"pool": "2001:db8:1::77/128"}])
    agent = start_learning(home, '[dhcpv6]\nduid = "00:03:00:01:aa:bb:cc:dd:ee:ff"\niaid = 4711\nprefix_length = 56')
    wait_for(
        lambda: agent.status()["lan_prefixes"] == [{"interface": "lan", "prefix": "2001:db8:aa00:1::/64"}], "a prefix"
    )
    assert "2001:db8:1::77/128" in home.gateway.run("ip", "address", "show", "wan")
    log = (home.provider.folder / "kea.log").read_text()
    assert "aa:bb:cc:dd:ee:ff" in log
    assert "iaid=4711" in log


def test_stateless_information_names_the_resolver(lab):
    home = full_home(lab, "dns")
    home.services.delegate(None)
    home.services.advertise(resolver=False, flags="AdvOtherConfigFlag on;")
    start_learning(home, 'clat_prefix = "2001:db8:aa00:ff::/96"')
    assert fetch(home.lan, SERVER)


def test_only_the_delegation_is_routed(lab):
    home = full_home(lab, "dns")
    rule = f"ip6 saddr 2001:db8:1::/64 ip6 daddr {RESOLVER} drop"
    home.provider.nft(f"table ip6 t {{ chain c {{ type filter hook input priority 0; {rule}; }}; }}")
    assert start_learning(home).status()["pref64"]["source"] == "dns"


def test_another_client_owns_dhcpv6(lab):
    home = full_home(lab)
    uplink = Wiretap(home.gateway, "wan")
    with home.gateway.socket(socket.AF_INET6, socket.SOCK_DGRAM) as other:
        other.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        other.bind(("::", 546))
        home.gateway.ip(f"route add unreachable {DELEGATION}")
        agent = start_learning(home)
        wait_for(lambda: delegated(agent) == [DELEGATION], "the other client's prefix")
    assert dhcp_messages(uplink) == []
    # As a control, the same tap sees the agent's own client once the other one is gone.
    agent.stop()
    home.gateway.ip(f"route delete unreachable {DELEGATION}")
    agent.start()
    wait_for(lambda: dhcp_messages(uplink), "the agent's own DHCPv6 messages")


def test_pcp_outranks_advertisements_and_provisioning_outranks_pcp(lab):
    home = full_home(lab)
    with home.provider.socket(socket.AF_INET6, socket.SOCK_DGRAM) as server:
        server.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"line")
        server.bind(("fe80::ff:fe00:1", 5351))
        server.settimeout(20)
        agent = start_learning(home)
        home.start_nat64(NEW_PREF64)

        def answered():
            request, client = server.recvfrom(1100)
            assert IPv6Address(request[8:24]) == IPv6Address(client[0])
            server.sendto(
                struct.pack("!BB22xBxHH12s2x", 2, 128, 129, 14, 6, IPv6Address("2001:db9:1::").packed), client
            )
            return client[0] == "2001:db8:aa00::1"

        wait_for(answered, "a request from the delegation")
        wait_for_ipv4(home.lan)
    wait_for(lambda: agent.status()["pref64"]["source"] == "pcp", "the status")
    home.start_nat64("2001:db8:66::/96")
    assert agent.clat("provision", "--pref64", "2001:db8:66::/95").returncode == 2
    assert agent.clat("provision", "--pref64", "2001:db8:66::/96").returncode == 0
    wait_for_ipv4(home.lan)
    agent.wait_for("up", pref64={"prefix": "2001:db8:66::/96", "source": "platform", "expires_in": None})


def test_advertisements_from_beyond_a_router_are_counted_and_ignored(lab):
    home = full_home(lab)
    agent = start_learning(home)
    with home.provider.entered(), socket.socket(socket.AF_INET6, socket.SOCK_RAW, 58) as raw:
        forged = ICMPv6ND_RA(cksum=0) / ICMPv6NDOptPREF64(scaledlifetime=99, plc=0, prefix="2001:db8:bad::")
        raw.sendto(bytes(forged), ("ff02::1", 0, 0, socket.if_nametoindex("line")))
    assert agent.wait_for("up", malformed={"ra": 1})["pref64"]["prefix"] == PREF64
