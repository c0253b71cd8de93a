"""The settings of the DNS proxy."""

from dataclasses import dataclass
from typing import Annotated

from clat.config import values
from clat.config.tables import entries_of, table_of
from clat.config.values import boolean, integer, list_of
from dnsproxy.settings import Endpoint, Settings

_MAX_SERVERS = 8


@dataclass(frozen=True)
class ForwardZone:
    """One [[dns.forward]]."""

    zone: Annotated[str, values.zone]
    servers: Annotated[tuple[Endpoint, ...], list_of(values.endpoint, _MAX_SERVERS)]


@dataclass(frozen=True)
class DnsSettings:
    """The section [dns]."""

    enabled: Annotated[bool | None, boolean] = None
    listen: Annotated[tuple[Endpoint, ...], list_of(values.endpoint, _MAX_SERVERS)] = ()
    upstreams: Annotated[tuple[Endpoint, ...], list_of(values.endpoint, _MAX_SERVERS)] = ()
    forward: Annotated[tuple[ForwardZone, ...], entries_of(table_of(ForwardZone))] = ()
    private_zones: Annotated[bool, boolean] = True
    cache_bytes: Annotated[int, integer(0, 1 << 32)] = Settings.cache_bytes
    log_queries: Annotated[bool, boolean] = False
