"""The links that the filter distrusts: every one that is an uplink, or has been since the boot.

A provider goes on routing our prefixes down a link after we have turned to another, and a link keeps its cable when it
gets a new name. So each is known both by its name, which outlasts a redial, and by its index, which outlasts a rename.
"""

from collections.abc import Iterator

from clat.config.schema import Config
from clat.model.addresses import GLOBAL_UNICAST
from clat.model.facts import Facts
from clat.model.kernel import Kernel, KnownLink
from clat.topology.topology import Topology

MAX_UPLINKS = 16


def distrusted_links(config: Config, facts: Facts, topology: Topology) -> tuple[KnownLink, ...]:
    """The present uplinks come first, and so are never the ones that the limit forgets."""
    kernel = facts.kernel
    present = [_known(kernel, name) for name in _present_uplinks(config, kernel, topology)]
    former = [link for earlier in facts.former_uplinks for link in _as_it_is_now(kernel, earlier)]
    trusted = {*config.lan, config.device, *map(kernel.primary_name, config.firewall.trusted)} - {topology.uplink.name}
    links = (link for link in dict.fromkeys(present + former) if link.name not in trusted)
    return tuple(links)[:MAX_UPLINKS]


def to_remember(config: Config, kernel: Kernel, links: tuple[KnownLink, ...]) -> tuple[KnownLink, ...]:
    """A VPN that stood in while there was no other uplink is a VPN again afterwards."""
    vpns = {link.name for link in kernel.links.values() if link.is_vpn and link.name != config.wan}
    return tuple(link for link in links if link.name not in vpns)


def _present_uplinks(config: Config, kernel: Kernel, topology: Topology) -> Iterator[str]:
    if topology.uplink.name:
        yield topology.uplink.name
    if not config.is_clat:  # A relay has default routes on all its sides.
        return
    if topology.native_ipv4 and topology.native_ipv4.interface:
        yield topology.native_ipv4.interface
    for route in kernel.foreign_routes(6):  # A second uplink is exposed to the Internet even while it is only a spare.
        if route.interface and route.destination.prefixlen <= GLOBAL_UNICAST.prefixlen:
            leads_to_internet = route.destination.overlaps(GLOBAL_UNICAST)
            if leads_to_internet and not kernel.link_of(route).is_vpn and route.interface != "lo":
                yield route.interface


def _known(kernel: Kernel, name: str) -> KnownLink:
    return KnownLink(name, kernel.links[name].index if name in kernel.links else None)


def _as_it_is_now(kernel: Kernel, earlier: KnownLink) -> Iterator[KnownLink]:
    renamed = next((link for link in kernel.links.values() if link.index == earlier.index), None)
    if renamed:
        yield KnownLink(renamed.name, renamed.index)
    elif earlier.index in kernel.unusable_links:
        yield earlier
    else:  # It is gone, and a link that takes its name is most likely the same one again.
        yield _known(kernel, earlier.name)
