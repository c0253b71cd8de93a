"""Each test causes a fault, and checks that the doctor names it as the first broken step."""

import json
import subprocess
import sys

import pytest

from clat.lab import peers
from clat.lab.home import CLAT_PREFIX, DELEGATION, INTERFACES, SERVER, full_home
from tests.lab.support import start_learning, wait_for_slaac


def doctor(host, *flags):
    places = "--config", "/dev/null", "--runtime-dir", host.folder / "run"
    words = host.command(sys.executable, "-m", "clat", "doctor", "--target", SERVER, *places, *flags)
    return subprocess.run(words, capture_output=True, text=True, timeout=60)


def first_fault(host, *flags):
    done = doctor(host, "--json", *flags)
    report = json.loads(done.stdout)
    print(report)
    assert [check["name"] for check in report["checks"]] == [
        "uplink",
        "delegation",
        "pref64",
        "translator",
        "plat",
        "mtu",
        "dns",
        "lan",
    ]
    assert done.returncode == (not report["ok"])
    broken = next((check for check in report["checks"] if check["ok"] is False), None)
    assert not broken or broken["advice"]
    return broken and (broken["name"], broken["side"], broken["detail"])


def block(host, hook, rule, table="inet other"):
    host.nft(f"table {table} {{ chain c {{ type filter hook {hook} priority -10; {rule}; }}; }}")


def dead_route(home, interface, address):
    if interface != "wan":
        home.gateway.ip(
            f"tuntap add {interface} mode tun"
            if interface == "tun0"
            else f"link add {interface} type veth peer name end",
            f"link set {interface} up",
        )
    if interface == "nat46":
        home.gateway.ip("link set end up")
    home.gateway.ip(f"address add {address} dev {interface}", f"route add default dev {interface} metric 5")


FAULTS = {
    "no ipv6": (lambda h: (h.services.stop(), h.gateway.ip("route delete ::/0")), "uplink", "provider", "no IPv6"),
    "no cable": (lambda h: h.provider.ip("link set line down"), "uplink", "local", "no carrier"),
    "dead nat64": (lambda h: peers.stop(h.nat64), "plat", "provider", "is dead"),
    "unrouted": (lambda h: h.provider.ip(f"route delete {DELEGATION}"), "delegation", "provider", "does not route"),
    "firewall": (lambda h: block(h.gateway, "forward", "policy drop"), "translator", "local", "table inet other"),
    "ipv4 firewall": (
        lambda h: block(h.gateway, "forward", "policy drop", "ip docker"),
        "translator",
        "local",
        "table ip docker",
    ),
    "one pass of two": (
        lambda h: block(h.gateway, "forward", "policy drop; ct state established accept; iifname clat accept"),
        *("translator", "local", "forwarded from lan"),
    ),
    "reverse path": (
        lambda h: block(h.gateway, "prerouting", 'meta nfproto ipv4 fib saddr oifname != "lan" drop'),
        *("translator", "local", "reverse-path"),
    ),
    "black hole": (
        lambda h: block(h.provider, "prerouting", "iifname line meta length > 1400 drop"),
        "mtu",
        "provider",
        "1400 bytes pass",
    ),
    "dead resolver": (lambda h: h.services.stop("unbound"), "dns", "provider", "is dead"),
    "native route": (lambda h: dead_route(h, "wan", "100.65.0.2/24"), "translator", "local", "competing"),
    "vpn route": (lambda h: dead_route(h, "tun0", "10.8.0.2/24"), "translator", "local", "through tun0"),
    "other clat": (lambda h: dead_route(h, "nat46", "192.0.0.4/32"), "translator", "local", "through nat46"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_faults(lab, fault):
    home = full_home(lab)
    start_learning(home)
    make, step, side, words = FAULTS[fault]
    make(home)
    name, whose, detail = first_fault(home.gateway)
    assert (name, whose) == (step, side)
    assert words in detail


@pytest.mark.parametrize("mode", ["prefix", "address", "shared"])
def test_a_healthy_uplink_even_if_narrow_and_the_target_ignores_pings(lab, mode):
    home = full_home(lab)
    start_learning(home, f'mode = "{mode}"')
    home.provider.ip("route replace 198.51.100.0/24 dev core mtu lock 1300")
    assert first_fault(home.gateway) is None
    home.internet.sysctl("ipv4/icmp_echo_ignore_all", 1)
    assert doctor(home.gateway).stdout.endswith("IPv4 works.\n")


@pytest.mark.parametrize(
    ("config", "step"), [('dns.upstreams = "2001:db8:5::99"', "dns"), ('pref64 = "none"', "translator")]
)
def test_the_provider_is_not_blamed_for_the_agents_settings(lab, config, step):
    home = full_home(lab)
    home.start_agent(*INTERFACES, config=config).wait_for("up")
    assert first_fault(home.gateway)[:2] == (step, "local")


def test_no_nat64_with_and_without_an_agent(lab):
    home = full_home(lab, announces_by=None)
    wait_for_slaac(home.gateway)
    assert first_fault(home.gateway)[:2] == ("pref64", "provider")
    home.services.resolve("2001:db8:64::/96")
    assert first_fault(home.gateway) == ("translator", "local", "no agent is running")
    assert "ok   plat" in doctor(home.gateway).stdout
    home.provider.ip(f"route delete {DELEGATION}")
    assert first_fault(home.gateway, "--clat-prefix", CLAT_PREFIX)[0] == "delegation"
    home.services.resolve()
    home.start_agent(*INTERFACES).wait_for("waiting", broken_step="pref64")
    assert "The first broken step is pref64, on the provider's side." in doctor(home.gateway).stdout
