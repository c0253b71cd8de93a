"""The settings of the uplink's clients."""

from dataclasses import dataclass
from ipaddress import IPv6Address
from typing import Annotated

from clat.config import values
from clat.config.values import boolean, integer, list_of, member_of
from clat.model.names import Pref64Source

_source = member_of(Pref64Source.PCP, Pref64Source.RA, Pref64Source.DHCPV6, Pref64Source.DNS)
_DEFAULT_SOURCES = Pref64Source.PCP, Pref64Source.RA, Pref64Source.DNS


@dataclass(frozen=True)
class Dhcpv6Settings:
    """The section [dhcpv6]."""

    enabled: Annotated[bool | None, boolean] = None
    prefix_length: Annotated[int | None, integer(32, 64)] = None
    duid: Annotated[bytes | None, values.duid] = None
    iaid: Annotated[int, integer(0, 0xFFFFFFFF)] = 1
    release_on_stop: Annotated[bool, boolean] = False


@dataclass(frozen=True)
class DiscoverySettings:
    """The section [discovery]."""

    sources: Annotated[tuple[Pref64Source, ...], list_of(_source)] = _DEFAULT_SOURCES
    pcp_server: Annotated[IPv6Address | None, values.ipv6_address] = None
