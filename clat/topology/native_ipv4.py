"""Native IPv4, and our own IPv4 routes among other people's."""

from ipaddress import IPv4Network

from clat.config.schema import Config
from clat.model.kernel import MAIN_TABLE, Kernel, Route
from clat.topology.uplink import Uplink, is_vpn
from clat.xlat.addresses import ALL_IPV4

_SERVICE_CONTINUITY = IPv4Network("192.0.0.0/29")  # RFC 7335: the mark of a CLAT, or of DS-Lite


def default_routes(kernel: Kernel) -> list[Route]:
    routes = (route for route in kernel.foreign_routes(4) if route.destination == ALL_IPV4)
    return [route for route in routes if route.interface and not kernel.links[route.interface].is_ours]


def native_route(config: Config, kernel: Kernel, uplink: Uplink) -> Route | None:
    """A default route that makes us needless: the uplink's own, or another CLAT's."""
    is_unsettled = not config.wan and (not uplink.link or bool(uplink.fault) or is_vpn(uplink.link))
    for route in default_routes(kernel):
        link = kernel.links[str(route.interface)]
        addresses = [each for each in kernel.ipv4_on(link.name) if not each.is_link_local]
        if route.table != MAIN_TABLE or not link.carrier or not addresses:
            continue
        could_be_uplink = not is_vpn(link) and link.name not in config.lan
        is_uplink = could_be_uplink if is_unsettled else link.name == uplink.name
        if is_uplink or any(each.ip in _SERVICE_CONTINUITY for each in addresses):
            return route
    return None


def our_routes(
    config: Config, kernel: Kernel, uplink: Uplink, destinations: list[IPv4Network], mtu: int
) -> list[Route]:
    if not destinations:
        return []
    metric, rivals = config.route.metric, default_routes(kernel)
    links = {route: kernel.links[str(route.interface)] for route in rivals}
    vpns = [route for route in rivals if is_vpn(links[route]) and route.interface != uplink.name]
    ignored = [
        r.metric for r in rivals if r not in vpns and r.table == config.route.table and config.native_ipv4 == "ignore"
    ]
    if ALL_IPV4 in destinations and ignored and ignored[0] <= metric:
        if ignored[0]:
            metric = ignored[0] - 1
        elif not vpns:  # nothing beats metric 0 but a longer prefix, and that would beat a VPN too
            destinations = [*(each for each in destinations if each != ALL_IPV4), *ALL_IPV4.subnets()]
    metric = max([metric, *(min(route.metric + 1, 0xFFFFFFFF) for route in vpns if route.table == config.route.table)])
    # Our errors pass the reverse-path filter only if their source is routed here.
    networks = [*destinations, IPv4Network(config.translator.icmp_source)]
    return [Route(network, config.device, metric, config.route.table, mtu) for network in networks]
