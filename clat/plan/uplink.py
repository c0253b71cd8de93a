"""The uplink, as the kernel and the provider describe it."""

from dataclasses import dataclass
from ipaddress import IPv6Address, IPv6Interface, IPv6Network

from clat.config.schema import Config
from clat.model.facts import Facts
from clat.model.kernel import MAIN_TABLE, Kernel, Link, Route
from clat.model.line import Learned, alive, is_routable, is_unique_local
from clat.model.plan import Port
from clat.xlat.translation import MIN_IPV6_MTU

EVERYWHERE = IPv6Network("::/0")
MAX_RESOLVERS = 4
_VPN_KINDS = ("tun", "wireguard", "xfrm", "vti6", "ovpn", "ovpn-dco")


@dataclass(frozen=True)
class Uplink:
    name: str | None
    link: Link | None = None
    port: Port | None = None
    learned: Learned = Learned()
    ways_out: tuple[Route, ...] = ()  # other people's routes to the Internet
    router: IPv6Address | None = None
    addresses: tuple[IPv6Interface, ...] = ()  # our own routable ones, the best first
    resolvers: tuple[IPv6Address, ...] = ()
    mtu: int = 1500
    fault: str | None = None


def port_of(kernel: Kernel, name: str) -> Port | None:
    link = kernel.links.get(name)
    if not link or not link.carrier:
        return None
    ready = [each.value for each in kernel.ipv6_on(name) if not each.tentative]
    return Port(name, link.index, link.mac) if any(each.is_link_local or not link.mac for each in ready) else None


def is_vpn(link: Link) -> bool:
    return link.kind in _VPN_KINDS


def _ways_out(config: Config, kernel: Kernel) -> list[Route]:
    """Default routes; with a fixed NAT64 prefix, a route to that will do."""
    goal = config.fixed_pref64 or IPv6Network("2000::/3")
    routes = (route for route in kernel.foreign_routes(6) if route.interface)
    return [route for route in routes if goal.subnet_of(route.destination)]  # type: ignore[arg-type]


def _choose(config: Config, facts: Facts, ways_out: list[Route]) -> str | None:
    """VPNs aside, unless there is nothing else. With no route at all we stay where we were."""
    links = [facts.kernel.links[str(route.interface)] for route in ways_out if route.table == MAIN_TABLE]
    links = [link for link in links if link.name not in (*config.lan, config.device)]
    best = min(links, key=lambda link: (is_vpn(link), not link.carrier), default=None)
    return best.name if best else facts.learned.uplink


def find_uplink(config: Config, facts: Facts) -> Uplink:
    kernel, ways_out = facts.kernel, _ways_out(config, facts.kernel)
    name = config.wan or _choose(config, facts, ways_out)
    learned = facts.learned if facts.learned.uplink == name else Learned(platform_pref64=facts.learned.platform_pref64)
    if not name:
        return Uplink(None, learned=learned, fault="no interface has an IPv6 default route")
    if not (link := kernel.links.get(name)):
        return Uplink(name, learned=learned, fault=f"the uplink {name} does not exist")
    ways_out = [route for route in ways_out if route.interface == name]
    routers = [route.gateway for route in ways_out if isinstance(route.gateway, IPv6Address)]
    if not link.accept_ra:  # nobody may be turning advertisements into a route
        routers += [grant.address for grant in alive(learned.advertised.routers, facts.now)]
    fault = None
    if not link.carrier:
        fault = f"the uplink {name} has no carrier" if link.enabled else f"the uplink {name} is switched off"
    elif link.ipv6_mtu < MIN_IPV6_MTU:
        fault = f"the uplink {name} has an MTU of {link.ipv6_mtu}, and IPv6 needs {MIN_IPV6_MTU}"
    elif not ways_out and not routers:
        fault = f"no IPv6 router on the uplink {name}"
    resolvers = [
        *learned.information.resolvers,
        *(each.address for each in alive(learned.advertised.resolvers, facts.now)),
    ]
    mtu = config.translator.ipv6_mtu or min([link.ipv6_mtu, *(route.mtu for route in ways_out[:1] if route.mtu)])
    return Uplink(
        name=name,
        link=link,
        port=port_of(kernel, name),
        learned=learned,
        ways_out=tuple(ways_out),
        router=next(iter(routers), None),
        addresses=_own_addresses(kernel, name, learned),
        resolvers=tuple(dict.fromkeys(resolvers or facts.system_resolvers))[:MAX_RESOLVERS],
        mtu=max(MIN_IPV6_MTU, min(mtu, 0xFFFF)),
        fault=fault,
    )


def _own_addresses(kernel: Kernel, name: str, learned: Learned) -> tuple[IPv6Interface, ...]:
    """The kernel keeps the addresses of a network that we have left, so what routers advertise now comes first."""
    advertised = [grant.prefix for grant in learned.advertised.prefixes]

    def rank(value: IPv6Interface, deprecated: bool, temporary: bool) -> tuple[object, ...]:
        place = next((index for index, prefix in enumerate(advertised) if value.ip in prefix), len(advertised))
        return is_unique_local(value.network), deprecated, place, temporary, value

    ranks = {
        each.value: rank(each.value, each.deprecated, each.temporary)
        for each in kernel.ipv6_on(name)
        if isinstance(each.value, IPv6Interface) and is_routable(each.value.network) and not each.tentative
    }
    return tuple(sorted(ranks, key=ranks.__getitem__))


def missing_routes(uplink: Uplink, sources: list[IPv6Network], metric: int) -> list[Route]:
    """A default route for our own sources, where the others' do not serve them."""
    if uplink.fault:
        return []
    if not uplink.ways_out:
        return [Route(EVERYWHERE, uplink.name, metric, gateway=uplink.router)]
    unserved = [s for s in sources if not any(s.subnet_of(route.source or EVERYWHERE) for route in uplink.ways_out)]
    return [Route(EVERYWHERE, uplink.name, metric, gateway=uplink.router, source=source) for source in unserved]
