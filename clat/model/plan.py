"""The wanted state. An empty Plan wants nothing, which is how the agent leaves."""

from dataclasses import dataclass
from ipaddress import IPv6Address, IPv6Network

from clat.model.firewall import Firewall, IngressRedirect
from clat.model.kernel import Address, IpRule, Route
from clat.model.learned import AdvertisedPrefix, TimedPrefix
from clat.xlat.config import TranslatorConfig
from dnsproxy.settings import Endpoint, Settings


@dataclass(frozen=True)
class Interface:
    """An interface that is ready to send neighbour discovery and DHCPv6."""

    name: str
    index: int
    mac: bytes = b""


@dataclass(frozen=True)
class DiscoveryTarget:
    """Whom to ask, and from which of our addresses. None leaves the source to the kernel."""

    servers: tuple[IPv6Address, ...]
    sources: tuple[IPv6Address | None, ...]


@dataclass(frozen=True)
class Claim:
    port: Interface
    address: IPv6Address


@dataclass(frozen=True)
class Probe:
    candidate: IPv6Address
    control: IPv6Address  # the gateway's own
    target: IPv6Address
    resolvers: tuple[IPv6Address, ...]
    rounds: int
    due: float = 0  # tells one try from the next


@dataclass(frozen=True)
class RaConfig:
    """What we tell one LAN."""

    port: Interface
    is_default_router: bool = False
    prefixes: tuple[TimedPrefix, ...] = ()  # a stale one has run out
    routes: tuple[TimedPrefix, ...] = ()
    resolvers: tuple[TimedPrefix, ...] = ()
    pref64: tuple[TimedPrefix, ...] = ()
    mtu: int | None = None


@dataclass(frozen=True)
class Dns:
    settings: Settings
    problems: tuple[str, ...] = ()
    interfaces: tuple[tuple[str, int], ...] = ()  # with their indexes, which change when one is recreated


@dataclass(frozen=True)
class Web:
    places: tuple[tuple[Endpoint, int], ...] = ()  # each with its interface's index
    problem: str | None = None


@dataclass(frozen=True)
class Pref64:
    grant: TimedPrefix
    source: str


@dataclass(frozen=True)
class Plan:
    # For people
    state: str = "waiting"
    reason: str | None = None
    summary: str | None = None  # of what we do, in a role that has no modes
    warning: str | None = None
    broken_step: str | None = None  # uplink, pref64, translator or plat
    expects_replies: bool = False
    mode: str | None = None
    mode_reason: str | None = None
    wan: str | None = None
    lans: tuple[str, ...] = ()
    source: IPv6Address | None = None  # of our own questions
    resolvers: tuple[IPv6Address, ...] = ()
    delegation_is_unrouted: bool = False
    pref64: Pref64 | None = None
    delegated: tuple[TimedPrefix, ...] = ()
    clat_prefix: IPv6Network | None = None
    clat_address: IPv6Address | None = None
    ipv4_mtu: int | None = None

    # For the kernel
    firewall: Firewall | None = None
    diversion: IngressRedirect | None = None
    sysctls: tuple[tuple[str, int], ...] = ()  # in the order of writing
    translation: TranslatorConfig | None = None
    device_mtu: int = 1500
    device_is_up: bool = True
    addresses: tuple[Address, ...] = ()
    proxies: tuple[Address, ...] = ()  # the kernel answers solicitations for these, even while we are dead
    routes: tuple[Route, ...] = ()
    ip_rules: tuple[IpRule, ...] = ()

    # For the protocols
    uplink: Interface | None = None
    runs_dhcpv6: bool = False
    pcp: DiscoveryTarget | None = None
    dns_discovery: DiscoveryTarget | None = None
    claim: Claim | None = None
    probes: tuple[Probe, ...] = ()
    dns: Dns | None = None
    web: Web = Web()
    adverts: tuple[RaConfig, ...] = ()
    announced: tuple[AdvertisedPrefix, ...] = ()
