"""The uplink, as the kernel and the provider describe it."""

from dataclasses import dataclass
from ipaddress import IPv6Address, IPv6Interface, IPv6Network

from clat.config.schema import Config
from clat.model.facts import Facts
from clat.model.kernel import MAIN_TABLE, Address, Kernel, Link, Route
from clat.model.learned import Learned, alive, is_routable, is_unique_local
from clat.model.plan import Interface
from clat.xlat.config import MIN_IPV6_MTU

EVERYWHERE = IPv6Network("::/0")
MAX_RESOLVERS = 4
_VPN_KINDS = ("tun", "wireguard", "xfrm", "vti6", "ovpn", "ovpn-dco")


@dataclass(frozen=True)
class Uplink:
    name: str | None
    link: Link | None = None
    port: Interface | None = None
    learned: Learned = Learned()
    ways_out: tuple[Route, ...] = ()  # other people's routes to the Internet
    router: IPv6Address | None = None
    addresses: tuple[IPv6Interface, ...] = ()  # our own routable ones, the best first
    prefixes: tuple[IPv6Network, ...] = ()  # those with room for an address of ours, the best first
    resolvers: tuple[IPv6Address, ...] = ()
    mtu: int = 1500
    awaits_dhcpv6: bool = False
    fault: str | None = None

    @property
    def is_point_to_point(self) -> bool:
        return bool(self.link and not self.link.mac)


def ready_interface(kernel: Kernel, name: str) -> Interface | None:
    link = kernel.links.get(name)
    if not link or not link.carrier:
        return None
    ready = [each.value for each in kernel.ipv6_on(name) if not each.tentative]
    return Interface(name, link.index, link.mac) if any(each.is_link_local or not link.mac for each in ready) else None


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
    if not link.accept_ra and config.lan and not facts.provided:  # nobody may be turning advertisements into a route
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
    resolvers = [*(facts.provided.resolvers if facts.provided else ()), *resolvers]
    mtu = config.translator.ipv6_mtu or min([link.ipv6_mtu, *(route.mtu for route in ways_out[:1] if route.mtu)])
    port, own = ready_interface(kernel, name), _own_addresses(kernel, name, learned)
    return Uplink(
        name=name,
        link=link,
        port=port,
        learned=learned,
        ways_out=tuple(ways_out),
        router=next(iter(routers), None),
        addresses=tuple(IPv6Interface(each.value) for each in own if not each.tentative),
        prefixes=_prefixes(own, learned),
        awaits_dhcpv6=bool(config.runs_dhcpv6 and port and facts.now < learned.delegation_deadline),
        resolvers=tuple(dict.fromkeys(resolvers or (each for each in facts.system_resolvers if each.version == 6)))[
            :MAX_RESOLVERS
        ],
        mtu=max(MIN_IPV6_MTU, min(mtu, 0xFFFF)),
        fault=fault,
    )


def _own_addresses(kernel: Kernel, name: str, learned: Learned) -> list[Address]:
    """The kernel keeps the addresses of a network that we have left, so what routers advertise now comes first."""
    advertised = [grant.prefix for grant in learned.advertised.prefixes]

    def rank(address: Address) -> tuple[int, ...]:
        value = address.value.ip
        place = next((index for index, prefix in enumerate(advertised) if value in prefix), len(advertised))
        return is_unique_local(IPv6Network(value)), address.deprecated, place, address.temporary, int(value)

    return sorted((each for each in kernel.ipv6_on(name) if is_routable(IPv6Network(each.value.ip))), key=rank)


def _prefixes(own: list[Address], learned: Learned) -> tuple[IPv6Network, ...]:
    """A /128 from DHCPv6 lies in the prefix that the routers advertise, if in any."""
    found = []
    for address in own:
        around = [address.value.network, *(grant.prefix for grant in learned.advertised.prefixes)]
        lengths = [each.prefixlen for each in around if address.value.ip in each and each.prefixlen <= 96]
        found += [IPv6Network((address.value.ip, max(64, length)), strict=False) for length in lengths[:1]]
    # A unique-local prefix is no substitute for a global address.
    return tuple(dict.fromkeys(each for each in found if not is_unique_local(each) or own[0].value.ip in each))


def missing_routes(uplink: Uplink, sources: list[IPv6Network], metric: int) -> list[Route]:
    """A default route for our own sources, where the others' do not serve them."""
    if uplink.fault:
        return []
    if not uplink.ways_out:
        return [Route(EVERYWHERE, uplink.name, metric, gateway=uplink.router)]
    unserved = [s for s in sources if not any(s.subnet_of(route.source or EVERYWHERE) for route in uplink.ways_out)]
    return [Route(EVERYWHERE, uplink.name, metric, gateway=uplink.router, source=source) for source in unserved]
