"""The wanted state. An empty Plan wants nothing, which is how the agent leaves."""

from dataclasses import dataclass
from ipaddress import IPv6Network

from clat.model.kernel import Address, Route
from clat.xlat.translation import Translation


@dataclass(frozen=True)
class Firewall:
    device: str
    untracked: tuple[IPv6Network, ...] = ()  # translated addresses whose IPv6 pass avoids connection tracking


@dataclass(frozen=True)
class Plan:
    state: str = "waiting"
    reason: str | None = None
    mode: str | None = None
    wan: str | None = None
    clat_prefix: IPv6Network | None = None
    ipv4_mtu: int | None = None

    firewall: Firewall | None = None
    sysctls: tuple[tuple[str, int], ...] = ()  # in the order of writing
    translation: Translation | None = None
    device_mtu: int = 1500
    addresses: tuple[Address, ...] = ()
    routes: tuple[Route, ...] = ()
