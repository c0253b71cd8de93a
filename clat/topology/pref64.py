"""Which NAT64 prefix counts."""

from dataclasses import dataclass
from ipaddress import IPv6Network

from clat.config.schema import Config
from clat.model.learned import Learned, TimedPrefix, alive
from clat.model.names import Pref64Source, Side, Step
from clat.model.problem import Problem, error
from clat.topology.uplink import Uplink

NO_PREF64 = error(
    "no-pref64",
    Step.PREF64,
    Side.PROVIDER,
    "Ask the provider whether it has a NAT64. If you know its prefix, set pref64.",
)


@dataclass(frozen=True)
class Pref64:
    offer: TimedPrefix
    source: Pref64Source

    @property
    def prefix(self) -> IPv6Network:
        return self.offer.prefix

    @property
    def is_announced(self) -> bool:
        return self.source not in (Pref64Source.OWN_DNS, Pref64Source.FALLBACK)


def configured_pref64(config: Config) -> Pref64 | None:
    return Pref64(TimedPrefix(config.fixed_pref64), Pref64Source.CONFIG) if config.fixed_pref64 else None


def choose_pref64(config: Config, uplink: Uplink, now: float) -> Pref64 | None:
    if config.pref64 != "auto":
        return configured_pref64(config)
    for source, offers in _offers(uplink.learned).items():
        is_allowed = source is Pref64Source.PLATFORM or source in config.discovery.sources
        if is_allowed and (valid := alive(offers, now)):
            return Pref64(valid[0], source)
    return _unannounced(config, uplink.learned, now)


def _unannounced(config: Config, learned: Learned, now: float) -> Pref64 | None:
    """These wait until the provider has had its chance, so that no flow begins through a NAT64 that we then leave."""
    if Pref64Source.DNS in config.discovery.sources and (valid := alive([learned.own_dns_pref64], now)):
        return Pref64(valid[0], Pref64Source.OWN_DNS)
    if config.discovery.fallback_pref64 and learned.provider_has_had_time(now):
        return Pref64(TimedPrefix(config.discovery.fallback_pref64), Pref64Source.FALLBACK)
    return None


def _offers(learned: Learned) -> dict[Pref64Source, tuple[TimedPrefix | None, ...]]:
    """Returns what each source has offered, from the most trusted source to the least."""
    by_dhcpv6 = learned.information.pref64
    return {
        Pref64Source.PLATFORM: (learned.platform_pref64,),
        Pref64Source.PCP: (learned.pcp_pref64,),
        Pref64Source.RA: learned.ra.pref64,
        Pref64Source.DHCPV6: (TimedPrefix(by_dhcpv6),) if by_dhcpv6 else (),
        Pref64Source.DNS: (learned.dns_pref64,),
    }


def missing_pref64(config: Config, uplink: Uplink) -> Problem:
    sources = list(config.discovery.sources)
    if not uplink.resolvers and Pref64Source.DNS in sources:
        sources.remove(Pref64Source.DNS)
    tried = ", ".join(sources) or "nothing"
    return NO_PREF64.saying(
        f"no NAT64 prefix is announced on {uplink.name} (tried: {tried}); set pref64 if you know it"
    )
