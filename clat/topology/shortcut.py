"""Whether traffic with the NAT64 may skip its IPv6 pass."""

from ipaddress import IPv6Network

from clat.config.schema import Config
from clat.model.facts import Facts
from clat.model.firewall import IngressRedirect
from clat.model.kernel import MAIN_TABLE
from clat.topology.mode import Mode
from clat.topology.uplink import Uplink


def plan_shortcut(
    config: Config, facts: Facts, uplink: Uplink, mode: Mode, nat64: IPv6Network | None
) -> tuple[IngressRedirect | None, str | None]:
    """The shortcut, or a warning if something stands in its way. Shared mode has none: its NAT is the IPv6 pass."""
    ours, device = mode.prefix or (mode.address and IPv6Network(mode.address)), facts.kernel.links.get(config.device)
    if not (config.translator.shortcut and uplink.link and device and nat64 and ours) or mode.internal:
        return None, None
    # Some packets miss the shortcut, and a stateful firewall would drop them as strays.
    if facts.has_other_firewall and not facts.provided and config.may_track_ipv6:
        return None, "no shortcut beside another firewall; if that passes untracked flows, set track_ipv6 = false"
    routes = [route for route in facts.kernel.foreign_routes(6) if nat64.subnet_of(IPv6Network(route.destination))]
    best = max(routes, key=lambda route: (route.table != MAIN_TABLE, route.destination.prefixlen), default=None)
    if best and best.interface not in (None, uplink.name):
        return None, f"no shortcut while the NAT64 is routed through {best.interface}"
    return IngressRedirect(uplink.link.name, uplink.link.index, device.index, nat64, (ours,)), None
