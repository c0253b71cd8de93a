"""What netifd's dump says to us, and what a Plan says to netifd."""

from collections.abc import Iterator
from contextlib import suppress
from ipaddress import IPv6Address, IPv6Network
from typing import Any

from clat.model.facts import Provided
from clat.model.learned import FOREVER, TimedPrefix
from clat.model.plan import Plan
from clat.platforms.openwrt.options import Options

Interface = dict[str, Any]


def _has_default_route(interface: Interface, anywhere: str) -> bool:
    return any((route.get("target"), route.get("mask")) == (anywhere, 0) for route in interface.get("route", []))


def _prefix(entry: dict[str, Any]) -> IPv6Network:
    return IPv6Network((entry["address"], entry["mask"]), strict=False)


def read_dump(dump: dict[str, Any], options: Options, now: float) -> tuple[str | None, tuple[str, ...], Provided]:
    """The uplink's device, the LANs' devices, and what odhcp6c has learned."""
    others = [each for each in dump["interface"] if each.get("up") and each["interface"] != options.interface]
    if options.tunlink:
        wan = next((each.get("l3_device") for each in others if each["interface"] == options.tunlink), None)
    else:
        wan = next((each.get("l3_device") for each in others if _has_default_route(each, "::")), None)
    uplinks = [each for each in others if wan and each.get("l3_device") == wan]  # wan and wan6 share a device

    def is_lan(interface: Interface) -> bool:
        if options.lans is not None:
            return interface["interface"] in options.lans
        is_inside = interface.get("proto") == "static" and not _has_default_route(interface, "0.0.0.0")
        return is_inside and bool(interface.get("ipv4-address"))

    lans = [each["l3_device"] for each in others if is_lan(each) and each.get("l3_device") not in (None, wan, "lo")]
    prefixes = [prefix for each in uplinks for prefix in each.get("ipv6-prefix", [])]
    provided = Provided(
        delegations=tuple(
            TimedPrefix(
                _prefix(each),
                min(now + each.get("valid", FOREVER), FOREVER),
                min(now + each.get("preferred", FOREVER), FOREVER),
            )
            for each in prefixes
        ),
        assigned=tuple(_prefix(part) for each in prefixes for part in each.get("assigned", {}).values()),
        resolvers=tuple(address for each in uplinks for address in _resolvers(each)),
    )
    return wan, tuple(dict.fromkeys(lans)), provided


def _resolvers(interface: Interface) -> Iterator[IPv6Address]:
    """With `peerdns 0` the provider's are inactive, yet only they know its NAT64."""
    for text in interface.get("inactive", {}).get("dns-server", []) + interface.get("dns-server", []):
        with suppress(ValueError):
            yield IPv6Address(text.partition("%")[0])


def update_for(plan: Plan, zone: str | None) -> dict[str, Any]:
    """The arguments of notify_proto."""
    if not (plan.firewall and plan.translation):
        return {"link-up": False}
    routes = [route for route in plan.routes if route.destination.version == 4]
    return {
        "ifname": plan.firewall.device,
        "link-up": True,
        "address-external": True,  # or netifd wipes what we have put on the device
        "ipaddr": [{"ipaddr": str(each.value.ip), "mask": "32"} for each in plan.addresses if each.value.version == 4],
        "routes": [
            {
                "target": str(route.destination.network_address),
                "netmask": str(route.destination.prefixlen),
                "metric": route.metric,
                "mtu": route.mtu,
            }
            for route in routes
        ],
        "data": {"zone": zone, "firewall": list(_rules(plan, zone))} if zone else {},
    }


def _rules(plan: Plan, zone: str) -> Iterator[dict[str, str]]:
    """For firewall4, which ties each to our device."""
    if not (firewall := plan.firewall):
        return
    for network in firewall.nat.mapped:  # keeps the zone's masquerade off the hosts that have a mapping
        yield {"type": "nat", "family": "ipv4", "src_ip": str(network), "target": "ACCEPT"}
    within_zone = {"type": "rule", "family": "ipv6", "proto": "all", "src": zone, "dest": zone, "target": "ACCEPT"}
    for prefix in firewall.translated:
        yield within_zone | {"direction": "in", "src_ip": str(prefix)}
        if not firewall.tracks_ipv6:
            yield within_zone | {"direction": "out", "dest_ip": str(prefix)}
