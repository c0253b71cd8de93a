"""One DHCPv6 message and its retransmissions (RFC 9915 §15)."""

from enum import Enum
from typing import NamedTuple

from clat.model.learned import FOREVER
from clat.services.machine import jittered, rng
from clat.wire.dhcpv6 import Kind


class _Timing(NamedTuple):
    kind: Kind
    first: float
    cap: float
    sends: float = FOREVER


class Step(Enum):
    """RFC 9915 §7.6"""

    SOLICIT = _Timing(Kind.SOLICIT, 1, 3600)
    REQUEST = _Timing(Kind.REQUEST, 1, 30, sends=10)
    RENEW = _Timing(Kind.RENEW, 10, 600)
    REBIND = _Timing(Kind.REBIND, 10, 600)
    VERIFY = _Timing(Kind.REBIND, 1, 4)  # after a restart or a loss of the link (§18.2.12)
    RELEASE = _Timing(Kind.RELEASE, 1, FOREVER, sends=2)
    INFORM = _Timing(Kind.INFORMATION, 1, 3600)


class Exchange:
    def __init__(self, step: Step, start: float, end: float = FOREVER) -> None:
        self.step, self.transaction = step, rng.getrandbits(24)
        self.due, self.sends = start, 0
        self._start, self._end, self._timeout = start, end, 0.0

    @property
    def deadline(self) -> float:
        return min(self.due, self._end)

    def has_failed(self, now: float) -> bool:
        return now >= self._end or (now >= self.due and self.sends >= self.step.value.sends)

    def send(self, now: float, cap: float | None) -> int:
        """Schedules the next one, and returns this one's Elapsed Time."""
        timing = self.step.value
        if self.sends:
            self._timeout += jittered(self._timeout)
        else:  # the first wait for Advertises must not fall short
            self._start = now
            self._timeout = timing.first * rng.uniform(1.01 if self.step is Step.SOLICIT else 0.9, 1.1)
        if self._timeout > (cap := cap or timing.cap):
            self._timeout = jittered(cap)
        self.due, self.sends = now + self._timeout, self.sends + 1
        return min(0xFFFF, int((now - self._start) * 100))
