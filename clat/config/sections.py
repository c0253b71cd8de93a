"""The [sections] of the file: each key with its reader and its default."""

from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address, IPv6Network
from typing import Annotated

from clat.config import values
from clat.config.tables import entries_of, table_of
from clat.config.values import boolean, integer, list_of, one_of, word_or
from clat.model.kernel import MAIN_TABLE
from clat.xlat.translation import DUMMY_ADDRESS, MIN_IPV4_MTU, MIN_IPV6_MTU
from dnsproxy.settings import Endpoint, Settings

_MAX_SERVERS = 8
_ipv6_mtu = integer(MIN_IPV6_MTU, 65535)


@dataclass(frozen=True)
class Translator:
    lowest_ipv6_mtu: Annotated[int | str | None, word_or(("auto",), _ipv6_mtu)] = None
    ipv4_mtu: Annotated[int | None, integer(MIN_IPV4_MTU, 65535)] = None
    ipv6_mtu: Annotated[int | None, _ipv6_mtu] = None
    icmp_source: Annotated[IPv4Address, values.ipv4_address] = DUMMY_ADDRESS
    icmp_errors_per_second: Annotated[int, integer(0, 100_000)] = 100
    zero_udp_checksum: Annotated[str, one_of("compute", "drop")] = "compute"
    fragment_header: Annotated[bool, boolean] = False
    shortcut: Annotated[bool, boolean] = False
    dscp: Annotated[int | str, word_or(("copy",), integer(0, 63))] = "copy"
    non_global_in_well_known_prefix: Annotated[str, one_of("translate", "drop")] = "translate"


@dataclass(frozen=True)
class Dhcpv6:
    enabled: Annotated[bool | None, boolean] = None
    prefix_length: Annotated[int | None, integer(32, 64)] = None
    duid: Annotated[bytes | None, values.duid] = None
    iaid: Annotated[int, integer(0, 0xFFFFFFFF)] = 1
    release_on_stop: Annotated[bool, boolean] = False


@dataclass(frozen=True)
class Discovery:
    sources: Annotated[tuple[str, ...], list_of(one_of("pcp", "ra", "dhcpv6", "dns"))] = ("pcp", "ra", "dns")
    pcp_server: Annotated[IPv6Address | None, values.ipv6_address] = None


@dataclass(frozen=True)
class Router:
    advertise: Annotated[bool | None, boolean] = None


@dataclass(frozen=True)
class Route:
    metric: Annotated[int, integer(1, 0xFFFFFFFF)] = 2048
    table: Annotated[int, integer(1, 0xFFFFFFFF)] = MAIN_TABLE


@dataclass(frozen=True)
class OpenPort:
    port: Annotated[int, integer(1, 65535)]
    protocol: Annotated[str, one_of("tcp", "udp")] = "tcp"
    to: Annotated[IPv4Address | IPv6Address | None, values.host_address] = None


@dataclass(frozen=True)
class Firewall:
    enabled: Annotated[bool | None, boolean] = None
    native: Annotated[bool | None, boolean] = None
    track_ipv6: Annotated[bool, boolean] = True
    pass_ipsec: Annotated[bool, boolean] = True
    open: Annotated[tuple[OpenPort, ...], entries_of(table_of(OpenPort))] = ()


@dataclass(frozen=True)
class Forward:
    zone: Annotated[str, values.zone]
    servers: Annotated[tuple[Endpoint, ...], list_of(values.endpoint, _MAX_SERVERS)]


@dataclass(frozen=True)
class Dns:
    enabled: Annotated[bool | None, boolean] = None
    listen: Annotated[tuple[Endpoint, ...], list_of(values.endpoint, _MAX_SERVERS)] = ()
    upstreams: Annotated[tuple[Endpoint, ...], list_of(values.endpoint, _MAX_SERVERS)] = ()
    forward: Annotated[tuple[Forward, ...], entries_of(table_of(Forward))] = ()
    private_zones: Annotated[bool, boolean] = True
    cache_bytes: Annotated[int, integer(0, 1 << 32)] = Settings.cache_bytes
    log_queries: Annotated[bool, boolean] = False


@dataclass(frozen=True)
class Web:
    listen: Annotated[Endpoint | None, values.endpoint_with_port] = None


@dataclass(frozen=True)
class Mux:
    cnid: Annotated[int | None, integer(1, 0xFFFE)] = None
    prefix: Annotated[IPv6Network, values.multiplexing_prefix] = IPv6Network("::/80")
    form: Annotated[str, one_of("mapped", "compatible")] = "mapped"
