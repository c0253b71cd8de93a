"""Providers' quirks, played by real Kea. tests/services/wan has many more in simulated time."""

from clat.lab.home import DELEGATION, INTERFACES, PREF64, SERVER6, full_home
from clat.lab.network import wait_for
from clat.lab.wiretap import Wiretap
from tests.lab.support import dhcpv6_requests, reconfigure, wait_for_ipv4

DECLINE = 9
TAKEN, FREE = "2001:db8:1::100", "2001:db8:1::101"


def test_a_server_that_demands_a_vendor_class(lab):
    home = full_home(lab, delegation=None)
    home.services.delegate(DELEGATION, **{"client-class": "VENDOR_CLASS_home"})
    agent = home.start_agent(*INTERFACES)
    agent.wait_for("up", mode="address")
    enterprise, text = "00007ed9", f"0004{b'home'.hex()}"
    reconfigure(agent, f'[[dhcpv6.option]]\ncode = 16\nhex = "{enterprise}{text}"')
    agent.wait_for("up", mode="prefix")
    wait_for_ipv4(home.lan, SERVER6)
    assert text not in agent.clat("report", "--config", str(agent.config_file)).stdout


def test_a_duplicate_address_is_declined_and_replaced(lab):
    home = full_home(lab, delegation=None)
    home.provider.ip(f"address add {TAKEN}/64 dev line")
    home.services.delegate(DELEGATION, lifetime=24, pools=[{"pool": f"{TAKEN}-{FREE}"}])
    tap = Wiretap(home.provider, "line")
    home.start_agent(*INTERFACES)
    wait_for(lambda: FREE in home.gateway.run("ip", "address", "show", "-tentative"), "the other address")
    assert DECLINE in [packet[48] for packet in dhcpv6_requests(tap)]
    assert TAKEN not in home.gateway.run("ip", "address")


def test_the_fallback_serves_a_provider_that_announces_nothing(lab):
    home = full_home(lab, announces_by=None)
    agent = home.start_agent(*INTERFACES, config=f'discovery.fallback_pref64 = "{PREF64}"')
    assert agent.wait_for("up")["pref64"] == {"prefix": PREF64, "source": "fallback", "expires_in": None}
    wait_for_ipv4(home.lan)
