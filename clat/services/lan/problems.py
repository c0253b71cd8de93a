"""What can be wrong with a LAN. Each is a warning, because the gateway and its other LANs still have IPv4."""

from collections.abc import Iterator

from clat.config.schema import Config
from clat.model.facts import Facts
from clat.model.flows import FlowKind
from clat.model.kernel import Kernel
from clat.model.names import Side, Step
from clat.model.problem import Problem, warning
from clat.topology.lans import Lan, queries_for_hosts
from clat.topology.topology import Topology

LAN_MISSING = warning("lan-missing", Step.LAN, Side.LOCAL, "Plug it in or create it, or correct its name in `lan`.")
LAN_DOWN = warning(
    "lan-down", Step.LAN, Side.LOCAL, "Switch it on with `ip link set`, and check its cable and the device at its end."
)
LAN_WITHOUT_IPV4 = warning(
    "lan-without-ipv4",
    Step.LAN,
    Side.LOCAL,
    "Give it an address with its subnet, such as 192.168.1.1/24, in the system's network settings.",
)
LAN_DIVERTED = warning(
    "lan-diverted", Step.LAN, Side.LOCAL, "Find the route or rule with `ip route get`, or give the LAN another subnet."
)
LAN_WITHOUT_IPV6 = warning(
    "lan-without-ipv6",
    Step.LAN,
    Side.LOCAL,
    "If its hosts should have IPv6, give it disable_ipv6 = 0 and an MTU of 1280 or more.",
)
LAN_WITHOUT_DELEGATION = warning(
    "lan-without-delegation",
    Step.LAN,
    Side.PROVIDER,
    "Ask the provider to delegate a prefix. If IPv4 is enough, set advertise = false under [router].",
)
LAN_DELEGATION_TOO_SMALL = warning(
    "lan-delegation-too-small",
    Step.LAN,
    Side.PROVIDER,
    "Ask for a larger one with prefix_length = 56 under [dhcpv6], or ask the provider.",
)
LAN_DELEGATION_UNROUTED = warning(
    "lan-delegation-unrouted", Step.LAN, Side.PROVIDER, "Ask the provider to route it. IPv4 does without it meanwhile."
)


def lan_problems(config: Config, facts: Facts, topology: Topology) -> Iterator[Problem]:
    """The other roles have LANs that need neither IPv4 nor a delegation, and report their own links."""
    kernel = facts.kernel
    for lan in topology.lans:
        if config.is_clat and (down := link_problem(kernel, lan.name)):
            yield down
            continue
        if config.is_clat and (unreachable := ipv4_problem(kernel, lan.name) or route_problem(kernel, lan.name)):
            yield unreachable
        if config.advertises and kernel.lacks_ipv6(lan.name):
            yield LAN_WITHOUT_IPV6.saying(f"IPv6 is switched off on the LAN {lan.name}, so it has only IPv4")
        elif _should_have_a_prefix(config, facts, topology) and (without_prefix := _prefix_problem(topology, lan)):
            yield without_prefix


def link_problem(kernel: Kernel, lan: str) -> Problem | None:
    link = kernel.links.get(lan)
    if not link:
        return LAN_MISSING.saying(f"the LAN {lan} does not exist")
    if not link.enabled:
        return LAN_DOWN.saying(f"the LAN {lan} is switched off")
    if not link.carrier:
        return LAN_DOWN.saying(f"the LAN {lan} has no carrier")
    return None


def ipv4_problem(kernel: Kernel, lan: str) -> Problem | None:
    addresses = kernel.ipv4_on(lan)
    routed = [route.destination for route in kernel.foreign_routes(4) if route.interface == lan]
    subnets = [address.network for address in addresses if address.network.num_addresses > 1]
    if subnets:
        if any(subnet.overlaps(destination) for subnet in subnets for destination in routed):
            return None
        return LAN_WITHOUT_IPV4.saying(f"the LAN {lan} has no route to its own subnet {subnets[0]}")
    if routed:  # An unnumbered or point-to-point link reaches its hosts by routes alone.
        return None
    if addresses:
        return LAN_WITHOUT_IPV4.saying(f"the LAN {lan} has no IPv4 subnet, only {addresses[0]}")
    return LAN_WITHOUT_IPV4.saying(f"the LAN {lan} has no IPv4 address")


def route_problem(kernel: Kernel, lan: str) -> Problem | None:
    """A container engine or a VPN may have chosen a subnet that overlaps the LAN's."""
    for query in queries_for_hosts(kernel, lan):
        if (outgoing := kernel.answers.get(query, lan)) != lan:
            text = f"packets for hosts on the LAN {lan}, such as {query.destination}, are routed to {outgoing}"
            return LAN_DIVERTED.saying(text)
    return None


def _should_have_a_prefix(config: Config, facts: Facts, topology: Topology) -> bool:
    """It is false while a prefix may yet come, and where another problem or the user's choice explains its lack."""
    uplink = topology.uplink
    is_ours_to_assign = config.is_clat and config.advertises and not facts.provided
    if not is_ours_to_assign or uplink.problem or not uplink.interface:
        return False
    if topology.subnets.delegations:
        return True
    is_numbered_by_hand = bool(config.clat_prefix or config.clat_address)
    answers_are_dropped_here = any(flow.kind is FlowKind.DHCPV6 for flow in facts.blocked_flows)
    return not (uplink.awaits_dhcpv6 or is_numbered_by_hand or answers_are_dropped_here)


def _prefix_problem(topology: Topology, lan: Lan) -> Problem | None:
    uplink, subnets = topology.uplink, topology.subnets
    lacks = f"the LAN {lan.name} has no IPv6"
    if not subnets.delegations:
        text = f"{lacks}, because no prefix is delegated on {uplink.name}"
        return None if lan.prefixes else LAN_WITHOUT_DELEGATION.saying(text)
    delegation = subnets.delegations[0].prefix
    if not lan.prefixes:
        return LAN_DELEGATION_TOO_SMALL.saying(f"{lacks}, because the delegation {delegation} has no /64 left for it")
    has_no_other_prefix = all(subnets.is_in_best_delegation(subnet.prefix) for subnet in lan.prefixes)
    if has_no_other_prefix and uplink.learned.is_blocked(subnets.source):
        return LAN_DELEGATION_UNROUTED.saying(f"{lacks}, because the provider does not route {delegation}")
    return None
