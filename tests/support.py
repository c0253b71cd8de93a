from ipaddress import IPv6Address, IPv6Network, ip_interface, ip_network

from clat.config.load import load
from clat.model.facts import Facts
from clat.model.kernel import Address, Kernel, Link, Route
from clat.model.learned import Learned, Lease, ProbeResult, RaState, TimedPrefix
from clat.roles import role_of
from clat.roles.config import FullConfig

NAMES = "wan", "lan", "guest", "clat"
DEFAULT = Route(ip_network("::/0"), "wan", gateway=IPv6Address("fe80::1"), protocol=9)
GATEWAY = 'wan = "wan"\nlan = ["lan", "guest"]\n'


def grant(prefix, *rest):
    return TimedPrefix(IPv6Network(prefix), *rest)


def address(interface, text, **flags):
    return Address(interface, ip_interface(text), **flags)


def plan(*delegations, config=GATEWAY, routes=(DEFAULT,), addresses=None, links=(), learned=None, now=100, **facts):
    all_links = [Link(name, index, mac=bytes(6), accept_ra=1) for index, name in enumerate(NAMES, 2)] + list(links)
    own = [address("wan", "2001:db8:1::2/64")] if addresses is None else addresses
    own = [*own, address("lan", "192.168.1.1/24"), *(address(name, "fe80::2/64") for name in NAMES)]
    kernel = Kernel({link.name: link for link in all_links}, tuple(own), tuple(routes))
    heard = {"advertised": RaState(pref64=(grant("64:ff9b::/96"),)), "lease": Lease(delegations=delegations)}
    loaded = load(config.encode(), "", {}, FullConfig)
    return role_of(loaded).plan(loaded, Facts(now, kernel, Learned("wan", **heard | (learned or {})), **facts))


def settled(*delegations, blocked=(), config=GATEWAY, **more):
    """The plan once every detection and probe has run. A probe fails from within the `blocked` prefixes."""
    learned = {"delegation_deadline": 0, "probe_results": ()}
    for _ in range(5):
        result = plan(*delegations, config=config, learned=learned, **more)
        learned["claimed"] = result.claim and result.claim.address
        for probe in result.probes:
            learned["probe_results"] += (
                ProbeResult(probe.candidate, any(probe.candidate in ip_network(each) for each in blocked)),
            )
    return result


def lan_addresses(result):
    return [(each.interface, str(each.value.ip)) for each in result.addresses if each.interface in ("lan", "guest")]
