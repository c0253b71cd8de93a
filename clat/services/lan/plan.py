"""The IPv6 router for the LANs: addresses, routes and what to advertise."""

from dataclasses import replace
from ipaddress import IPv6Interface, IPv6Network

from clat.config.schema import Config
from clat.model.facts import Facts
from clat.model.kernel import Address, Route
from clat.model.learned import AdvertisedPrefix, TimedPrefix, is_unique_local
from clat.model.plan import Pref64, RaConfig
from clat.topology.subnets import SubnetPlan
from clat.topology.uplink import Uplink, ready_interface

STALE_FOR, MAX_STALE = 5400, 8  # RFC 9096 §3.5; prefixes for each LAN
_ON_LINK_METRIC, _NULL_ROUTE_METRIC = 128, 1 << 20  # before the kernel's 256; after everyone


def announcements(config: Config, facts: Facts, layout: SubnetPlan) -> tuple[AdvertisedPrefix, ...]:
    result = []
    for lan in config.lan if config.advertises else ():
        current = [grant.prefix for grant in layout.on(lan)]
        gone = [each for each in facts.announced if each.interface == lan and each.prefix not in current]
        stale = [replace(each, stale_until=each.stale_until or facts.now + STALE_FOR) for each in gone]
        result += [AdvertisedPrefix(lan, prefix) for prefix in current]
        result += [each for each in stale if (each.stale_until or 0) > facts.now][:MAX_STALE]
    return tuple(result)


def addresses(facts: Facts, layout: SubnetPlan) -> list[Address]:
    subnets = [(lan, grant) for lan, grants in layout.lans.items() for grant in grants if facts.kernel.is_enabled(lan)]
    return [Address(lan, IPv6Interface((layout.own_address(grant.prefix), 64))) for lan, grant in subnets]


def routes(config: Config, facts: Facts, layout: SubnetPlan, announced: tuple[AdvertisedPrefix, ...]) -> list[Route]:
    """A stale prefix keeps its route, for the error that tells a host to stop using it, unless it has moved on."""
    on_link = [(lan, grant.prefix) for lan, grants in layout.lans.items() for grant in grants]
    in_use = {
        layout.translator,
        *(prefix for _, prefix in on_link),
        *(r.destination for r in facts.kernel.foreign_routes(6) if r.interface),
    }
    stale = (each for each in announced if each.stale_until and each.prefix not in in_use)
    translated = config.clat_prefix
    on_link += [
        (each.interface, each.prefix) for each in stale if not (translated and each.prefix.subnet_of(translated))
    ]
    return [
        *(Route(prefix, lan, _ON_LINK_METRIC) for lan, prefix in on_link if facts.kernel.is_enabled(lan)),
        *(Route(grant.prefix, None, _NULL_ROUTE_METRIC) for grant in layout.leased),
    ]


def adverts(
    config: Config,
    facts: Facts,
    uplink: Uplink,
    layout: SubnetPlan,
    announced: tuple[AdvertisedPrefix, ...],
    pref64: Pref64 | None,
) -> tuple[RaConfig, ...]:
    result = []
    for lan in dict.fromkeys(each.interface for each in announced):
        if not (port := ready_interface(facts.kernel, lan)):
            continue
        subnets = layout.on(lan)
        stale = [TimedPrefix(each.prefix, 0, 0) for each in announced if each.interface == lan and each.stale_until]
        resolvers = [TimedPrefix(IPv6Network(each)) for each in uplink.resolvers if not each.is_link_local]
        if config.serves_dns and not config.dns.listen:
            resolvers = _own_resolver(facts, layout, lan)
        advert = RaConfig(
            port,
            is_default_router=not uplink.fault and any(not is_unique_local(grant.prefix) for grant in subnets),
            prefixes=(*subnets, *stale),
            routes=layout.delegated,  # RFC 7084 L-3
            resolvers=tuple(resolvers) if subnets else (),
            pref64=(pref64.grant,) if pref64 and subnets else (),
            mtu=uplink.mtu if uplink.mtu < facts.kernel.links[lan].mtu else None,
        )
        result.append(advert)
    return tuple(result)


def _own_resolver(facts: Facts, layout: SubnetPlan, lan: str) -> list[TimedPrefix]:
    """Our address in the LAN's best prefix, for as long as that lasts."""
    ours = [replace(grant, prefix=IPv6Network(layout.own_address(grant.prefix))) for grant in layout.lans.get(lan, [])]
    found = [each.value.ip for each in facts.kernel.ipv6_on(lan) if not each.temporary]
    return (
        ours + [TimedPrefix(IPv6Network(each)) for grant in layout.on(lan) for each in found if each in grant.prefix]
    )[:1]
