"""Causes random faults, one after another. Set CLAT_SOAK_FAULTS=200 for the long run."""

import os
import random
import re
import signal
from pathlib import Path

from clat.lab.home import SERVER, full_home
from clat.lab.network import wait_for
from clat.lab.traffic import fetch
from tests.lab.support import start_learning, wait_for_ipv4, wait_for_slaac

FAULTS = int(os.environ.get("CLAT_SOAK_FAULTS", "12"))


def test_soak(lab):
    home, rng = full_home(lab, lifetime=12), random.Random(464)
    # The agent does not advertise, because it would keep stale prefixes by design, and they would look like a leak.
    agent, gateway = start_learning(home, "router.advertise = false"), home.gateway
    provided = {"delegation": "2001:db8:aa00::/56", "pref64": "2001:db8:64::/96"}

    def restart(number):
        agent.stop(number)
        agent.start()

    def renumber():
        home.provider.ip(f"route delete {provided['delegation']}")
        provided["delegation"] = f"2001:db8:{rng.randrange(0x1000, 0xF000):x}::/56"
        home.route_to_gateway(provided["delegation"])
        home.services.delegate(provided["delegation"], 12)

    def move_nat64():
        provided["pref64"] = f"2001:db9:{rng.randrange(1, 0xFFFF):x}::/96"
        home.provider.ip("link set nat64 down")
        home.start_nat64(provided["pref64"])
        home.services.announce({provided["pref64"]: 1800})

    def reload():
        agent.config_file.write_text(rng.choice(["router.advertise = false", "nonsense"]))
        agent.clat("reload")

    def footprint():
        process = Path(f"/proc/{agent.process.pid}")
        listings = gateway.run("ip", "route"), gateway.run("ip", "-6", "route"), gateway.run("nft", "list", "ruleset")
        memory = int(re.search(r"VmRSS:\s*(\d+)", (process / "status").read_text())[1])
        return len(list((process / "fd").iterdir())), *(text.count("\n") for text in listings), memory

    mild = [
        *(renumber, move_nat64, reload),
        lambda: gateway.ip("link set wan down", "link set wan up"),
        lambda: gateway.ip("link set lan down", "link set lan up"),
        lambda: gateway.nft("flush ruleset"),
        lambda: gateway.run("ip", "route", "flush", "dev", "clat", check=False),
        lambda: gateway.run("ip", "link", "delete", "clat", check=False),
    ]
    kills = [lambda number=number: restart(number) for number in (signal.SIGKILL, signal.SIGUSR2, signal.SIGTERM)]
    wait_for_slaac(gateway)
    *counts, memory = footprint()
    for turn in range(FAULTS):  # One process lives through the second half, so that a leak can show.
        agent.config_file.write_text("router.advertise = false")
        rng.choice(mild + kills * (turn < FAULTS // 2))()
        agent.wait_for("up", timeout=40, mode="prefix")
        wait_for_ipv4(home.lan)
    assert fetch(home.lan, SERVER)
    spare = [8, 0, 0, 0]  # Unanswered DNS queries may still hold a few sockets.
    wait_for(
        lambda: all(now <= then + more for now, then, more in zip(footprint(), counts, spare, strict=False)),
        "no growth",
    )
    print("descriptors, routes, IPv6 routes, rules, kB:", (*counts, memory), "->", footprint())
    assert footprint()[-1] < memory * 1.1
