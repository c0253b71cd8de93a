"""A packet between two realms, independent of its format on the wire."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

from clat.roles.yada.addresses import Double
from clat.xlat import icmp
from clat.xlat.drops import Drop, Reason
from clat.xlat.headers import Packet, build

_RELAYED_TYPES = (icmp.UNREACHABLE, icmp.TIME_EXCEEDED, icmp.PARAMETER_PROBLEM)


class IcmpError(NamedTuple):
    """An ICMPv4 error. Its MTU or pointer refers to the quoted packet as plain IPv4, without an outer header."""

    kind: icmp.Kind
    quoted: "Message"
    extension: bytes = b""  # RFC 4884

    @property
    def is_fragmentation_needed(self) -> bool:
        return self.kind.type == icmp.UNREACHABLE and self.kind.code == icmp.FRAGMENTATION_NEEDED


@dataclass(slots=True)
class Message:
    source: Double
    destination: Double
    packet: Packet  # This is IPv4, with checksums as if it went straight from one host address to the other.
    error: IcmpError | None = None  # If there is one, it takes the place of the packet's payload.


class Format(Protocol):
    """One of the three formats on the wire. Both methods may raise Drop."""

    def read(self, packet: Packet, now: float) -> Message: ...

    def write(self, message: Message, now: float) -> list[Packet]: ...


@contextmanager
def translating_quote() -> Iterator[None]:
    """Counts any drop in the block as the fault of the quoted packet, rather than of the ICMP error around it."""
    try:
        yield
    except Drop:
        raise Drop(Reason.QUOTE_NOT_TRANSLATABLE) from None


def checked_error(kind: icmp.Kind, quoted: Message, extension: bytes) -> IcmpError:
    """Drops an error that means nothing in another realm, and an error about an error (RFC 1122 §3.2.2)."""
    if kind.type not in _RELAYED_TYPES:
        raise Drop(Reason.ICMP_NOT_TRANSLATABLE)
    if icmp.is_error(quoted.packet):
        raise Drop(Reason.QUOTE_NOT_TRANSLATABLE)
    return IcmpError(kind, quoted, extension)


def error_packet(header: Packet, kind: icmp.Kind, quoted: Packet, extension: bytes) -> Packet:
    """Returns a packet with the IP header of `header`, whose payload is the ICMP error."""
    with translating_quote():
        error = icmp.Error(kind, build(quoted), extension, quote_is_cut=len(quoted.payload) < quoted.length)
    return icmp.write_error(error, replace(header, fragment=None), icmp.LARGEST_ERROR[header.version])
