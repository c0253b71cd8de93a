"""What every protocol looks like to its driver."""

from ipaddress import IPv6Address
from random import SystemRandom
from typing import NamedTuple, Protocol

rng = SystemRandom()  # transaction numbers must not be guessable


class Send(NamedTuple):
    data: bytes
    to: IPv6Address
    port: int = 0
    source: IPv6Address | None = None


class StateMachine(Protocol):
    @property
    def deadline(self) -> float:
        """When `poll` next has something to do."""

    def receive(self, data: bytes, sender: IPv6Address, now: float) -> None:
        """Raises Malformed, and has then changed nothing."""

    def poll(self, now: float) -> list[Send]: ...


def jittered(seconds: float) -> float:
    return seconds * rng.uniform(0.9, 1.1)
