"""Runs the agent as netifd starts it.

No distribution packages netifd, so a script named ubus stands in for it. The script serves a dump of the interfaces
and records the agent's updates.
"""

import json
import os
import sys

from clat.lab import peers
from clat.lab.home import DELEGATION, INTERFACES, PREF64, SERVER
from clat.lab.network import wait_for
from clat.lab.wiretap import Wiretap
from tests.lab.support import dhcpv6_requests, wait_for_ipv4

UBUS = """#!/bin/sh
case "$*" in
*dump) cat {0}/dump ;;
*notify_proto*) shift 5; echo "$1" >>{0}/updates ;;
subscribe*) exec tail -f {0}/events ;;
esac
"""


def test_it_follows_netifd_and_hands_over_routes_and_rules(home):
    gateway = home.gateway

    def delegate(prefix):
        assigned = {"lan": {"address": f"{prefix}:f0::", "mask": 60}}
        delegation = {"address": f"{prefix}::", "mask": 56, "valid": 900, "preferred": 800, "assigned": assigned}
        lan = {"interface": "lan", "up": True, "l3_device": "lan", "proto": "static", "ipv4-address": [{"mask": 24}]}
        wan = {"interface": "wan6", "up": True, "l3_device": "wan", "ipv6-prefix": [delegation]}
        gateway.write("new", json.dumps({"interface": [lan, wan]})).rename(gateway.folder / "dump")
        with open(gateway.folder / "events", "a") as events:
            events.write("{}\n")

    def update_for(text):
        lines = wait_for(lambda: [line for line in updates.read_text().splitlines() if text in line], text)
        return json.loads(lines[-1])

    def lan_advertisements():
        return [p for p in taps[1].packets() if (p[6], p[40]) == (58, 134)]

    gateway.write("ubus", UBUS.format(gateway.folder)).chmod(0o755)
    updates, taps = gateway.write("updates", ""), [Wiretap(gateway, "wan"), Wiretap(gateway, "lan")]
    gateway.ip("route delete ::/0", "route add ::/0 from 2001:db8:1::/64 via 2001:db8:1::1")
    delegate("2001:db8:aa00")
    home.services.announce({PREF64: 1800})
    gateway.sysctl("ipv6/conf/wan/accept_ra", 0)
    environment = f"PATH={gateway.folder}:{os.environ['PATH']}", 'CLAT_OPTIONS={"tunlink": "wan6"}'
    places = "--runtime-dir", gateway.folder / "run", "--state-dir", gateway.folder / "state"
    command = sys.executable, "-m", "clat", "run", "--netifd", "wan6_4", *places
    process = gateway.start("env", *environment, *command, log="clat")

    update = update_for('"0.0.0.0"')
    assert (update["interface"], update["ifname"], update["address-external"]) == ("wan6_4", "464-wan6_4", True)
    assert [rule["src_ip"][:17] for rule in update["data"]["firewall"]] == [
        "192.0.0.1/32",
        "192.168.1.0/24",
        "2001:db8:aa00:ef:",
    ]
    assert "default" not in gateway.run("ip", "route")
    gateway.ip("route add default dev 464-wan6_4 mtu {mtu} metric {metric}".format(**update["routes"][0]))
    wait_for_ipv4(home.lan, SERVER)
    assert not [p for tap in taps for p in dhcpv6_requests(tap)]
    assert not lan_advertisements()
    delegate("2001:db8:bb00")
    update_for("2001:db8:bb00:ef:")

    # As a control, the same taps see DHCPv6 and router advertisements from an agent that runs without netifd.
    peers.stop(process)
    home.configure_uplink_by_hand()
    home.services.delegate(DELEGATION)
    home.start_agent(*INTERFACES)
    wait_for(lambda: dhcpv6_requests(taps[0]) and lan_advertisements(), "DHCPv6 and a router advertisement")
