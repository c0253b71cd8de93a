"""The ways to get a LAN host's packets across the gateway. Each yields the server's address as the host sees it."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial

from clat.lab import peers
from clat.lab.home import CLAT_PREFIX, INTERFACES, LAN_HOST, PREF64, PREFIXES, SERVER, Home
from clat.lab.network import Lab

SERVER_IN_PREF64 = PREF64.replace("/96", SERVER)
_STATEFUL_FILTER = """table inet bench {
    chain forward {
        type filter hook forward priority filter
        ct state established,related accept
        iifname wan drop
    }
}"""


def bench_home(lab: Lab) -> Home:
    """The provider itself is the server, at its address in the NAT64 prefix, so that no NAT64 holds anyone back."""
    home = Home(lab)
    home.configure_uplink_by_hand()
    home.gateway.forward()
    home.gateway.ip("address add 2001:db8:aa00::1/64 dev lan nodad")
    home.lan.ip("address add 2001:db8:aa00::2/64 dev eth0", "route add default via 2001:db8:aa00::1")
    home.provider.ip(f"address add {SERVER_IN_PREF64}/128 dev lo")
    return home


@contextmanager
def _clat(datapath: str, target: str, home: Home) -> Iterator[str]:
    agent = home.start_agent(*INTERFACES, *PREFIXES, "--datapath", datapath)
    agent.wait_for("up")
    yield target
    agent.stop()


@contextmanager
def _tayga(home: Home) -> Iterator[str]:
    mapped = CLAT_PREFIX.replace("/96", LAN_HOST)
    settings = f"prefix {PREF64}\nipv4-addr 192.0.0.2\nipv6-addr 2001:db8:aa00:fe::1\nmap {LAN_HOST} {mapped}"
    process = peers.start_tayga(home.gateway, "tayga", settings)
    home.gateway.ip("route add default dev tayga mtu 1472", f"route add {CLAT_PREFIX} dev tayga")
    home.gateway.nft(_STATEFUL_FILTER)
    yield SERVER
    peers.stop(process)
    home.gateway.ip("link delete tayga")
    home.gateway.nft("delete table inet bench")


CONTESTANTS: dict[str, Callable[[Home], AbstractContextManager[str]]] = {
    "plain": partial(_clat, "auto", SERVER_IN_PREF64),  # native IPv6 through the agent's own filter
    "tayga": _tayga,
    "ebpf": partial(_clat, "ebpf", SERVER),
    "python": partial(_clat, "python", SERVER),
}
