"""Our IPv4 routes, and their place among other people's: behind a VPN, and before a native route that is ignored."""

from ipaddress import IPv4Network

from clat.config.schema import Config
from clat.model.kernel import Kernel, Route
from clat.topology.native_ipv4 import ipv4_default_routes
from clat.topology.uplink import Uplink
from clat.xlat.addresses import ALL_IPV4

_WORST_METRIC = 0xFFFFFFFF


def ipv4_routes(
    config: Config, kernel: Kernel, uplink: Uplink, destinations: list[IPv4Network], mtu: int
) -> list[Route]:
    if not destinations:
        return []
    table, metric = config.route.table, config.route.metric
    rivals = ipv4_default_routes(kernel)
    vpns = [route for route in rivals if kernel.link_of(route).is_vpn and route.interface != uplink.name]
    native = next((route for route in rivals if route not in vpns and route.table == table), None)

    must_beat_native = ALL_IPV4 in destinations and config.native_ipv4 == "ignore"
    if must_beat_native and native and native.metric <= metric:
        if native.metric > 0:
            metric = native.metric - 1
        elif not vpns:  # Only a longer prefix beats metric 0, and that would beat a VPN too.
            destinations = [*(each for each in destinations if each != ALL_IPV4), *ALL_IPV4.subnets()]
    for vpn in vpns:
        if vpn.table == table:
            metric = max(metric, min(vpn.metric + 1, _WORST_METRIC))

    # Our ICMP errors pass the reverse-path filter only if their source is routed to the device.
    networks = [*destinations, IPv4Network(config.translator.icmp_source)]
    return [Route(network, config.device, metric, table, mtu) for network in networks]
