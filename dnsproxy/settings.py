"""Settings say what the proxy is to do. It can be given new ones while it runs."""

import re
from dataclasses import dataclass
from functools import cached_property
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address

DNS_PORT = 53
Address = IPv4Address | IPv6Address
Network = IPv4Network | IPv6Network


@dataclass(frozen=True)
class Endpoint:
    address: Address
    port: int = DNS_PORT
    interface: str | None = None  # The socket is bound to this device.
    source: Address | None = None  # Queries are sent from this address.

    @cached_property
    def sockaddr(self) -> tuple[str, int]:
        """This is the address and port in the form that sockets take."""
        return str(self.address), self.port

    @cached_property
    def source_sockaddr(self) -> tuple[str, int] | None:
        return (str(self.source), 0) if self.source else None

    def __str__(self) -> str:
        host = (
            f"{self.address}%{self.interface}" if self.interface and self.address.is_link_local else str(self.address)
        )
        if self.port == DNS_PORT:
            return host
        return f"[{host}]:{self.port}" if self.address.version == 6 else f"{host}:{self.port}"


@dataclass(frozen=True)
class Settings:
    listen: tuple[Endpoint, ...] = ()
    clients: tuple[Network, ...] = ()  # Loopback and link-local clients are always allowed as well.
    upstreams: tuple[Endpoint, ...] = ()
    zones: tuple[tuple[str, tuple[Endpoint, ...]], ...] = ()  # Each of these zones has servers of its own.
    answers_private_zones: bool = True
    cache_bytes: int = 4_000_000
    logs_queries: bool = False


def split_port(text: str) -> tuple[str, int]:
    found = re.fullmatch(r"\[(.+)\](?::(\d{1,5}))?", text) or re.fullmatch(r"([^:]+):(\d{1,5})", text)
    host, port = (found[1], int(found[2] or DNS_PORT)) if found else (text, DNS_PORT)
    if not 0 < port < 65536:
        raise ValueError("has no valid port; use 1 to 65535")
    return host, port


def read_endpoint(text: str) -> Endpoint:
    host, port = split_port(text.strip())
    written, _, interface = host.partition("%")
    try:
        address = ip_address(written)
    except ValueError:
        raise ValueError("is not an address; write it like 2001:db8::53 or [2001:db8::53]:5353") from None
    if address.is_multicast or (address.version == 6 and address.is_link_local and not interface):
        raise ValueError("is multicast or lacks its interface; write a link-local address like fe80::1%eth0")
    return Endpoint(getattr(address, "ipv4_mapped", None) or address, port, interface or None)


def read_zone(text: str) -> str:
    zone = text.strip().lower().removesuffix(".")
    if len(zone) > 253 or not re.fullmatch(r"[\w-]{1,63}(\.[\w-]{1,63})*", zone, re.ASCII):
        raise ValueError("is not a zone; write it like home.arpa")
    return zone
