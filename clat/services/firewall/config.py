"""The settings of the filter."""

from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address
from typing import Annotated

from clat.config import values
from clat.config.tables import entries_of, table_of
from clat.config.values import boolean, integer, list_of, one_of, word_or


@dataclass(frozen=True)
class Pinhole:
    """One [[firewall.open]]. Without `to`, the port is opened on the gateway itself."""

    port: Annotated[int, integer(1, 65535)]
    protocol: Annotated[str, one_of("tcp", "udp")] = "tcp"
    to: Annotated[IPv4Address | IPv6Address | None, values.host_address] = None


@dataclass(frozen=True)
class FirewallSettings:
    """The section [firewall]."""

    enabled: Annotated[bool | None, boolean] = None
    native: Annotated[bool | None, boolean] = None
    track_ipv6: Annotated[bool | str, word_or(("auto",), boolean)] = "auto"
    trusted: Annotated[tuple[str, ...], list_of(values.interface)] = ()
    pass_ipsec: Annotated[bool, boolean] = True
    open: Annotated[tuple[Pinhole, ...], entries_of(table_of(Pinhole))] = ()
