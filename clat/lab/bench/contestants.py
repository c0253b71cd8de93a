"""The ways to get a LAN host's packets across the gateway.

Each contestant sets up the gateway, and returns the server's address as the LAN host sees it.
"""

from collections.abc import Callable
from functools import partial
from ipaddress import IPv4Address, IPv6Address

from clat.lab import peers
from clat.lab.home import CLAT_PREFIX, DELEGATION, GATEWAY6, INTERFACES, LAN_HOST, PREF64, SERVER, Home
from clat.lab.network import Lab

SERVER_IN_PREF64 = PREF64.replace("/96", SERVER)
_CLAIMED = "2001:db8:1::464"
_STATEFUL_FILTER = """table inet bench {
    chain forward {
        type filter hook forward priority filter
        ct state established,related accept
        iifname wan drop
    }
}"""


def bench_home(lab: Lab) -> Home:
    """Builds a home without a NAT64, which would be the bottleneck.

    The provider itself is the server, at the server's address in the NAT64 prefix.
    """
    home = Home(lab)
    home.configure_uplink_by_hand()
    home.gateway.forward()
    home.gateway.ip("address add 2001:db8:aa00::1/64 dev lan")
    home.lan.ip("address add 2001:db8:aa00::2/64 dev eth0", "route add default via 2001:db8:aa00::1")
    home.provider.ip(f"address add {SERVER_IN_PREF64}/128 dev lo")
    home.provider.ip(  # iperf3 answers UDP from the route's preferred source address.
        f"route replace {DELEGATION} via {GATEWAY6} src {SERVER_IN_PREF64}",
        f"route add {_CLAIMED} dev line src {SERVER_IN_PREF64}",
    )
    return home


def _clat(datapath: str, config: str, home: Home, target: str = SERVER) -> str:
    agent = home.start_agent(*INTERFACES, "--pref64", PREF64, "--datapath", datapath, config=config)
    agent.wait_for("up", timeout=300)
    return target


def _nat44(home: Home) -> str:
    home.provider.ip("address add 100.65.0.1/24 dev line", f"address add {SERVER}/32 dev lo")
    home.provider.ip(f"route add 100.65.0.2 dev line src {SERVER}")
    home.gateway.ip("address add 100.65.0.2/24 dev wan", "route add default via 100.65.0.1")
    home.gateway.nft(_STATEFUL_FILTER)
    home.gateway.nft("add chain inet bench out { type nat hook postrouting priority srcnat; }")
    home.gateway.nft("add rule inet bench out oifname wan masquerade")
    return SERVER


def many_mappings(count: int) -> str:
    """Returns mappings that surround the addresses in the benchmark, so that look-ups go deep into the table."""
    hosts = (
        f'{{ipv4 = "{IPv4Address("198.48.0.1") + 2 * n}", ipv6 = "{IPv6Address("2001:db8:64::c630:1") + 2 * n}"}}'
        for n in range(count)
    )
    return "eam = [\n" + ",\n".join(hosts) + "]\n"


def _tayga(home: Home) -> str:
    mapped = CLAT_PREFIX.replace("/96", LAN_HOST)
    settings = f"prefix {PREF64}\nipv4-addr 192.0.0.2\nipv6-addr 2001:db8:aa00:fe::1\nmap {LAN_HOST} {mapped}"
    peers.start_tayga(home.gateway, "tayga", settings)
    home.gateway.ip("route add default dev tayga mtu 1472", f"route add {CLAT_PREFIX} dev tayga")
    home.gateway.nft(_STATEFUL_FILTER)
    return SERVER


_PREFIX, _ADDRESS = f'clat_prefix = "{CLAT_PREFIX}"\n', f'clat_address = "{_CLAIMED}"\n'
# The contestants that are compared most often are neighbours here, so that they are measured close together in time.
CONTESTANTS: dict[str, Callable[[Home], str]] = {
    "nat44": _nat44,
    "ebpf, shortcut": partial(_clat, "ebpf", _PREFIX + "translator.shortcut = true"),
    "ebpf, IPv6 tracked": partial(_clat, "ebpf", _PREFIX + "firewall.track_ipv6 = true"),
    "ebpf, address mode": partial(_clat, "ebpf", _ADDRESS),
    # "plain" is native IPv6 through the agent's own filter.
    "plain": partial(_clat, "auto", _PREFIX, target=SERVER_IN_PREF64),
    "ebpf": partial(_clat, "ebpf", _PREFIX),
    "ebpf, 100,000 mappings": lambda home: _clat("ebpf", _PREFIX + many_mappings(100_000), home),
    "python": partial(_clat, "python", _PREFIX),
    "tayga": _tayga,
    "python, address mode": partial(_clat, "python", _ADDRESS),
}
