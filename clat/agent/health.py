"""Whether anything comes back."""

from collections import deque
from typing import NamedTuple

SILENCE, ENOUGH_PACKETS = 5.0, 3
HISTORY = 150


class Sample(NamedTuple):
    time: float
    sent: int
    received: int


class Health:
    def __init__(self) -> None:
        self.samples: deque[Sample] = deque(maxlen=HISTORY)
        self.is_silent = False
        self._answered = self._last = Sample(0, 0, 0)  # when a reply last came; the last look
        self._unanswered_since: float | None = None
        self._sent_at = 0.0

    def start_afresh(self) -> None:
        self.is_silent, self._answered, self._unanswered_since = False, self._last, None

    def observe(self, sample: Sample) -> None:
        earlier, self._last = self._last, sample
        if not self.samples or sample.time - self.samples[-1].time >= 1:
            self.samples.append(sample)
        if sample.received > earlier.received:
            self.start_afresh()
        elif sample.sent > earlier.sent:
            # Stray packets long apart are no outage: the last of a connection never gets a reply.
            if self._unanswered_since is None or (not self.is_silent and sample.time - self._sent_at > 2 * SILENCE):
                self._answered, self._unanswered_since = earlier, sample.time
            self._sent_at = sample.time
        if self._unanswered_since is not None and sample.time - self._unanswered_since >= SILENCE:
            self.is_silent = sample.sent - self._answered.sent >= ENOUGH_PACKETS
