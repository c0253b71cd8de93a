"""The kernel's settings that a gateway needs, in the order of writing."""

from collections.abc import Iterator

from clat.config.schema import Config
from clat.model.facts import Facts
from clat.topology.mode import Mode


def device_sysctls(device: str) -> Iterator[tuple[str, int]]:
    yield f"ipv4/conf/{device}/rp_filter", 2
    for family in "ipv4", "ipv6":  # the TUN has no carrier while the agent is dead, yet eBPF forwards
        yield f"{family}/conf/{device}/ignore_routes_with_linkdown", 0


def ipv6_forwarding(config: Config, facts: Facts, wan: str | None) -> Iterator[tuple[str, int]]:
    for link in facts.kernel.links.values():  # first, or forwarding deletes the routes that routers advertised
        is_affected = not facts.forwarded_before and link.name not in (*config.lan, config.device, "lo")
        if link.accept_ra and (link.name == wan or is_affected):
            yield f"ipv6/conf/{link.name}/accept_ra", 2
    yield "ipv6/conf/all/forwarding", 1


def gateway_sysctls(config: Config, facts: Facts, wan: str | None, mode: Mode) -> Iterator[tuple[str, int]]:
    if config.lan or mode.name or mode.defended:
        yield from ipv6_forwarding(config, facts, wan)
    elif (link := facts.kernel.links.get(wan or "")) and link.accept_ra and facts.forwarded_before:
        yield f"ipv6/conf/{wan}/accept_ra", 2
    if config.lan:
        yield "ipv4/ip_forward", 1
    for interface, _ in mode.defended:
        yield "ipv6/conf/all/proxy_ndp", 1  # the interface's own switch misses unicast solicitations
        yield f"ipv6/neigh/{interface}/proxy_delay", 0
    yield from device_sysctls(config.device)
