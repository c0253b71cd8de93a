"""Cuts the delegation up: LANs from the bottom, the translator from the top, and so the same way after a restart."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from ipaddress import IPv6Address, IPv6Network
from itertools import islice

from clat.config.schema import Config
from clat.model.facts import Facts
from clat.model.kernel import MAIN_TABLE
from clat.model.learned import TimedPrefix, alive, is_routable, is_unique_local
from clat.topology.uplink import Uplink
from clat.xlat.checksum import MODULUS

MAX_DELEGATIONS = 8


@dataclass
class SubnetPlan:
    delegated: tuple[TimedPrefix, ...] = ()  # the best first
    lans: dict[str, list[TimedPrefix]] = field(default_factory=dict)  # /64s that we put there
    found: dict[str, list[TimedPrefix]] = field(default_factory=dict)  # /64s that someone else put there
    translator: IPv6Network | None = None  # a whole /64 (RFC 8585 464XLAT-1)
    holds_lease: bool = False  # rather than another client
    extended: IPv6Network | None = None  # the uplink's own /64, where a LAN has it too
    own_addresses: dict[IPv6Network, IPv6Address] = field(default_factory=dict)  # where they are not ::1
    source: IPv6Address | None = None  # for our own questions, since some providers route only the delegation

    def own_address(self, subnet: IPv6Network) -> IPv6Address:
        return self.own_addresses.get(subnet, subnet.network_address + 1)

    def delegated_on(self, lan: str) -> list[TimedPrefix]:
        return [each for each in self.on(lan) if self.delegated and each.prefix.subnet_of(self.delegated[0].prefix)]

    @property
    def leased(self) -> tuple[TimedPrefix, ...]:
        return self.delegated if self.holds_lease else ()

    def on(self, lan: str) -> list[TimedPrefix]:
        return self.lans.get(lan, []) + self.found.get(lan, [])


def delegations(config: Config, facts: Facts, uplink: Uplink) -> tuple[TimedPrefix, ...]:
    if facts.provided:
        grants = facts.provided.delegations
    elif config.runs_dhcpv6 and not uplink.learned.dhcpv6_is_taken:
        grants = alive(uplink.learned.lease.delegations, facts.now)
    elif config.lan or config.runs_dhcpv6:  # another client null-routes what it was given (RFC 7084 WPD-5)
        routes = [
            route for route in facts.kernel.foreign_routes(6) if not route.interface and route.table == MAIN_TABLE
        ]
        prefixes = dict.fromkeys(route.destination for route in routes if 32 <= route.destination.prefixlen <= 64)
        grants = tuple(TimedPrefix(each) for each in prefixes if isinstance(each, IPv6Network) and is_routable(each))
    else:
        grants = ()
    ranked = sorted(grants, key=lambda grant: (is_unique_local(grant.prefix), grant.preferred_until <= facts.now))
    return tuple(ranked[:MAX_DELEGATIONS])


def lay_out(config: Config, facts: Facts, uplink: Uplink) -> SubnetPlan:
    layout = SubnetPlan(
        delegations(config, facts, uplink), holds_lease=config.runs_dhcpv6 and not uplink.learned.dhcpv6_is_taken
    )
    theirs = [route for route in facts.kernel.foreign_routes(6) if route.interface]
    for lan in config.lan:
        on_link = {route.destination for route in theirs if route.interface == lan and not route.gateway}
        layout.found[lan] = [
            TimedPrefix(prefix)
            for address in facts.kernel.ipv6_on(lan)
            if isinstance(prefix := address.value.network, IPv6Network) and prefix in on_link and prefix.prefixlen == 64
            if is_routable(prefix) and (address.permanent or any(prefix.subnet_of(g.prefix) for g in layout.delegated))
        ]
    in_use = [route.destination for route in theirs if isinstance(route.destination, IPv6Network)]
    in_use += [grant.prefix for grant in uplink.learned.advertised.prefixes]
    in_use += facts.provided.assigned if facts.provided else ()
    for grant in layout.delegated:
        taken = [prefix for prefix in in_use if prefix.subnet_of(grant.prefix)]
        taken += filter(None, (grant.excluded, config.clat_prefix))
        wanting = [lan for lan in config.lan if not any(each.prefix.subnet_of(grant.prefix) for each in layout.on(lan))]
        top = next(_free(grant.prefix, taken, from_top=True), None)
        lowest = list(islice(_free(grant.prefix, taken, from_top=False), 0 if facts.provided else len(wanting)))
        if top and not layout.translator and not config.clat_prefix and lowest[:1] != [top]:
            layout.translator = top
        for lan, subnet in zip(wanting, lowest, strict=False):
            if subnet != layout.translator:
                layout.lans.setdefault(lan, []).append(replace(grant, prefix=subnet, excluded=None))
    layout.source = _source(config, facts, layout)
    return layout


def _source(config: Config, facts: Facts, layout: SubnetPlan) -> IPv6Address | None:
    for lan in config.lan:
        for grant in layout.delegated_on(lan) if facts.kernel.is_enabled(lan) else ():
            if grant in layout.lans.get(lan, ()):
                return layout.own_address(grant.prefix)
    for address in facts.kernel.addresses if layout.delegated else ():
        if address.interface in config.lan and address.value.ip in layout.delegated[0].prefix and not address.tentative:
            return IPv6Address(address.value.ip)
    # Beside the translator's /96, whose bits 64-71 are zero.
    return layout.translator.network_address + (1 << 56 | 1) if layout.translator else None


def extend_uplink_prefix(config: Config, uplink: Uplink, layout: SubnetPlan) -> None:
    """A point-to-point link's /64 is all ours. The first LAN gets it, and our address with it (RFC 7278 §4.3)."""
    own = next((each for each in uplink.addresses if each.network.prefixlen == 64), None)
    if own and config.lan and not layout.delegated:
        grant = next((each for each in uplink.learned.advertised.prefixes if each.prefix == own.network), None)
        layout.lans[config.lan[0]] = [replace(grant or TimedPrefix(own.network), source=None)]
        layout.extended, layout.own_addresses[own.network] = own.network, own.ip


def _free(prefix: IPv6Network, taken: list[IPv6Network], from_top: bool) -> Iterator[IPv6Network]:
    first, last = int(prefix.network_address) >> 64, int(prefix.broadcast_address) >> 64
    at = last if from_top else first
    while first <= at <= last and prefix.prefixlen <= 64:
        subnet = IPv6Network((at << 64, 64))
        block = next((each for each in taken if each.overlaps(subnet)), None)
        if not block:
            yield subnet
        block = block or subnet
        at = (int(block.network_address) >> 64) - 1 if from_top else (int(block.broadcast_address) >> 64) + 1


def neutral_prefix(subnet: IPv6Network, pref64: IPv6Network | None) -> IPv6Network:
    """The /96 in `subnet` whose words cancel those of pref64, so that checksums stay as they are (RFC 6052 §4.1)."""
    first = int(subnet.network_address)
    filler = -(first + int(pref64.network_address)) % MODULUS if pref64 else 0
    return IPv6Network((first | filler << 32, 96))
