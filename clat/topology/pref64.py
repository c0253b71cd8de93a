"""Which NAT64 prefix counts, and whom to ask for one."""

from ipaddress import IPv6Address

from clat.config.schema import Config
from clat.model.learned import TimedPrefix, alive
from clat.model.plan import DiscoveryTarget, Pref64
from clat.topology.uplink import Uplink


def choose_pref64(config: Config, uplink: Uplink, now: float) -> Pref64 | None:
    if config.pref64 != "auto":
        return Pref64(TimedPrefix(config.fixed_pref64), "config") if config.fixed_pref64 else None
    learned = uplink.learned
    by_dhcpv6 = learned.information.pref64
    offers: dict[str, list[TimedPrefix | None]] = {  # in the order of trust
        "platform": [learned.platform_pref64],
        "pcp": [learned.pcp_pref64],
        "ra": list(learned.advertised.pref64),
        "dhcpv6": [TimedPrefix(by_dhcpv6)] if by_dhcpv6 else [],
        "dns": [learned.dns_pref64],
    }
    allowed = [source for source in offers if source in ("platform", *config.discovery.sources)]
    return next((Pref64(grant, source) for source in allowed for grant in alive(offers[source], now)), None)


def inquiries(
    config: Config, uplink: Uplink, chosen: Pref64 | None, source: IPv6Address | None
) -> tuple[DiscoveryTarget | None, DiscoveryTarget | None]:
    """For PCP and for DNS, which is only a fallback (RFC 9872 §3.1)."""
    if config.pref64 != "auto" or uplink.fault:
        return None, None
    pcp = dns = None
    server = config.discovery.pcp_server or uplink.learned.information.pcp_server or uplink.router
    if "pcp" in config.discovery.sources and server and source:
        pcp = DiscoveryTarget((server,), (source,))
    if "dns" in config.discovery.sources and uplink.resolvers and (not chosen or chosen.source == "dns"):
        # Some providers route only the delegation, and some forget to.
        dns = DiscoveryTarget(
            uplink.resolvers, tuple(dict.fromkeys((source, *(each.ip for each in uplink.addresses[:1]))))
        )
    return pcp, dns


def why_none(config: Config, uplink: Uplink) -> str:
    asked = ", ".join(source for source in config.discovery.sources if source != "dns" or uplink.resolvers)
    return f"no NAT64 prefix is announced on {uplink.name} (tried: {asked or 'nothing'}); set pref64 if you know it"
