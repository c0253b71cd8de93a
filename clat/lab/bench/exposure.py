"""Measures for how long each accident leaves the LAN open to a stranger who sends about once a millisecond."""

import time
from collections.abc import Callable
from functools import partial
from ipaddress import IPv4Address

from clat.lab.agent import LabAgent
from clat.lab.bench.results import Run, Work
from clat.lab.broken_nft import BrokenNft
from clat.lab.home import INTERFACES, LAN_HOST6, PREFIXES, SERVER6, Home, static_home
from clat.lab.network import Lab, wait_for
from clat.lab.stranger import Stranger

OPEN = Work("The LAN is open to unsolicited packets", "ms")
BLOCKLIST_SIZE = 200_000
MANY_RULES = 20_000
_TURNS = 300  # We watch for this many of the stranger's turns after an accident.

Accident = Callable[[], None]


def measure(lab: Lab, run: Run) -> None:
    home = static_home(lab)
    home.route_static_lan_prefix()
    nft = BrokenNft(home.gateway)
    agent = LabAgent(home.gateway, *INTERFACES, *PREFIXES, program=nft.program)
    agent.wait_for("up")

    with Stranger(home.provider, home.lan, {LAN_HOST6: SERVER6}, pause=0.001) as stranger:

        def take(name: str, prepare: Callable[[], Accident]) -> None:
            for _ in range(run.rounds):
                run.take(OPEN, name, partial(_open_milliseconds, stranger, prepare()))
                nft.mend()
                wait_for(lambda: "blackhole" not in home.gateway.run("ip", "-6", "rule"), "the filter")
                agent.wait_for("up")

        take("table deleted", partial(_deletion, home))
        take("and nft fails", partial(_deletion, home, nft.fail))
        take("and nft hangs", partial(_deletion, home, nft.hang))
        take("a new default route", partial(_plug_spare_uplink, home, stranger))
        home.route_to_gateway(LAN_HOST6)
        elements = ", ".join(str(IPv4Address("10.0.0.0") + 2 * number) for number in range(BLOCKLIST_SIZE))
        home.gateway.nft(f"table ip blocklist {{ set hosts {{ type ipv4_addr; elements = {{ {elements} }}; }}; }}")
        take("beside a blocklist", partial(_deletion, home))
        take("many rules reloaded", partial(_reload_of_many_rules, home))


def _open_milliseconds(stranger: Stranger, accident: Accident) -> float:
    """It is the time from the first datagram that got in, once the accident has begun, to the last."""
    began = time.monotonic()
    accident()
    times = [each.sent_at for each in stranger.arrivals(_TURNS) if each.sent_at >= began]
    return (max(times) - min(times)) * 1000 if times else 0


def _deletion(home: Home, break_nft: Callable[[], None] = lambda: None) -> Accident:
    break_nft()
    return partial(home.gateway.nft, "delete table inet clat")


def _reload_of_many_rules(home: Home) -> Accident:
    rules = "\n".join(f"ip saddr {IPv4Address('10.0.0.0') + number} drop" for number in range(MANY_RULES))
    script = f"table ip many {{ chain unused {{\n{rules}\n}}; }}"
    home.gateway.nft(f"table ip many\ndelete table ip many\n{script}")
    return partial(home.gateway.nft, f"flush ruleset\n{script}")


def _plug_spare_uplink(home: Home, stranger: Stranger) -> Accident:
    """The stranger's packets come down the new link at once. The agent can tell it for an uplink only by its route."""
    name = f"wan{len(home.gateway.run('ip', '-o', 'link').splitlines())}"
    home.lab.connect(home.gateway, name, home.provider, name)
    home.gateway.ip(f"address add fe80::2/64 dev {name}")
    home.provider.ip(f"address add fe80::1/64 dev {name}", f"route replace {LAN_HOST6} via fe80::2 dev {name}")
    wait_for(stranger.reached, "a datagram through the new link")
    return partial(home.gateway.ip, f"route append default via fe80::1 dev {name} metric 2000")
