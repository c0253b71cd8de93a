"""The [sections] of the file: each key with its reader and its default."""

from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from typing import Annotated

from clat.config import values
from clat.config.tables import Fault, entries_of, table_of
from clat.config.values import boolean, integer, list_of, one_of, word_or
from clat.model.kernel import MAIN_TABLE
from clat.xlat.config import DUMMY_ADDRESS, MIN_IPV4_MTU, MIN_IPV6_MTU
from dnsproxy.settings import Endpoint, Settings

_MAX_SERVERS = _MAX_REALMS = 8
_NOT_FOR_HOSTS = IPv6Network("fe00::/7")  # link-local and multicast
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
    track_ipv6: Annotated[bool | str, word_or(("auto",), boolean)] = "auto"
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


@dataclass(frozen=True)
class Yada:
    realm: Annotated[tuple[IPv4Address, ...], list_of(values.ipv4_address, _MAX_REALMS)] = ()
    node: Annotated[str, one_of("host", "router")] = "host"
    inside: Annotated[str, one_of("ipv4", "ipv6")] = "ipv4"
    outside: Annotated[str, one_of("ipv4", "ipv6")] = "ipv4"
    shaft: Annotated[IPv4Network, values.unicast_block(6, 30)] = IPv4Network("240.0.0.0/6")
    pool: Annotated[IPv4Network, values.unicast_block(16, 30)] = IPv4Network("198.18.0.0/20")
    pool_hold: Annotated[int, integer(1, 7 * 86400)] = 300
    record_type: Annotated[int, integer(256, 0xFFFE)] = 65280  # the first for private use (RFC 6895 §3.1)
    yatt_space: Annotated[IPv6Network, values.ipv6_network] = IPv6Network("f000::/6")
    yatt_iid: Annotated[IPv6Address, values.interface_identifier] = IPv6Address("::1")
    yatt_whole_realm: Annotated[bool, boolean] = False

    @property
    def yatt_realm_bits(self) -> int:
        return 32 if self.yatt_whole_realm else 32 - self.shaft.prefixlen

    @property
    def yatt_prefix_length(self) -> int:
        """Of one host."""
        return max(32, self.yatt_space.prefixlen + self.yatt_realm_bits) + 32

    def __post_init__(self) -> None:
        if strays := [each for each in self.realm if each not in self.shaft]:
            raise Fault(("realm",), f"{strays[0]} is outside the shaft {self.shaft}; take a realm address from there")
        if self.pool.overlaps(self.shaft):
            raise Fault(("pool",), "overlaps the shaft; choose another")
        if self.inside == self.outside == "ipv6":
            raise Fault(("outside",), "is IPv6 like the inside, which leaves nothing to translate; route it as it is")
        space = self.yatt_space
        if space.prefixlen < 3 or space.overlaps(_NOT_FOR_HOSTS) or not int(space.network_address) >> 112:
            raise Fault(("yatt_space",), "is not unicast space; write it like f000::/6")
        if self.yatt_prefix_length + int(self.yatt_iid).bit_length() > 128:
            raise Fault(("yatt_space",), "leaves no room for realm, host and yatt_iid; make it shorter")
