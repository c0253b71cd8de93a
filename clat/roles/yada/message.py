"""A packet between two realms, whatever its form on the wire."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

from clat.roles.yada.addresses import Double
from clat.xlat import icmp
from clat.xlat.drops import Drop, Reason
from clat.xlat.headers import Packet, build

_RELAYED = icmp.UNREACHABLE, icmp.TIME_EXCEEDED, icmp.PARAMETER_PROBLEM


class Complaint(NamedTuple):
    """An ICMP error. Its MTU or pointer is meant for the plain IPv4 packet."""

    kind: icmp.Kind
    about: "Message"
    extension: bytes = b""


@dataclass(slots=True)
class Message:
    source: Double
    destination: Double
    packet: Packet  # IPv4, with checksums as if it went straight from the one host's address to the other's
    complaint: Complaint | None = None  # takes the place of the payload


class Form(Protocol):
    """Both raise Drop."""

    def read(self, packet: Packet, now: float) -> Message: ...

    def write(self, message: Message, now: float) -> list[Packet]: ...


@contextmanager
def in_a_quote() -> Iterator[None]:
    try:
        yield
    except Drop:
        raise Drop(Reason.QUOTE_NOT_TRANSLATABLE) from None


def complaint(kind: icmp.Kind, about: Message, extension: bytes) -> Complaint:
    if kind.type not in _RELAYED:
        raise Drop(Reason.ICMP_NOT_TRANSLATABLE)
    if icmp.is_error(about.packet):
        raise Drop(Reason.QUOTE_NOT_TRANSLATABLE)
    return Complaint(kind, about, extension)


def carrying(carrier: Packet, kind: icmp.Kind, quoted: Packet, extension: bytes) -> Packet:
    """A copy of `carrier` that holds the error."""
    with in_a_quote():
        error = icmp.Error(kind, build(quoted), extension, quote_is_cut=len(quoted.payload) < quoted.length)
    return icmp.write_error(error, replace(carrier, fragment=None), icmp.LARGEST_ERROR[carrier.version])
