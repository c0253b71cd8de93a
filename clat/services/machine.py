"""What every protocol looks like to its driver. A protocol does no I/O: it is given bytes and the time."""

from ipaddress import IPv6Address
from random import SystemRandom
from typing import NamedTuple, Protocol

rng = SystemRandom()  # Transaction numbers must not be guessable.


class Send(NamedTuple):
    data: bytes
    to: IPv6Address
    port: int = 0
    source: IPv6Address | None = None


class StateMachine(Protocol):
    @property
    def deadline(self) -> float:
        """The time at which `poll` next has something to do."""

    def receive(self, data: bytes, sender: IPv6Address, now: float) -> None:
        """Raises Malformed for a message that it cannot read, and has then changed nothing."""

    def poll(self, now: float) -> list[Send]:
        """Returns the messages that are due."""


def jittered(seconds: float) -> float:
    return seconds * rng.uniform(0.9, 1.1)
