"""Which server to ask first."""

from dataclasses import dataclass

from dnsproxy.settings import Endpoint

SHORTEST_WAIT, LONGEST_WAIT = 0.15, 0.4  # before the next server is asked as well
EXPLORE_EVERY = 5


@dataclass(slots=True, eq=False)
class Upstream:
    endpoint: Endpoint
    round_trip: float = 0  # smoothed; a new server is tried before all others
    is_failing: bool = False
    is_down: bool = False  # silent through a whole look-up
    heard_at: float = 0
    tried_at: float = 0
    loops_until: float = 0
    loop_checked_at: float = -1e9

    @property
    def patience(self) -> float:
        return min(max(4 * self.round_trip, SHORTEST_WAIT), LONGEST_WAIT)

    def answered(self, seconds: float, now: float) -> None:
        is_fresh_start = self.is_failing or not self.round_trip
        self.round_trip = seconds if is_fresh_start else 0.8 * self.round_trip + 0.2 * seconds
        self.is_failing = self.is_down = False
        self.heard_at = now


def ranked(servers: list[Upstream], now: float) -> tuple[list[Upstream], int]:
    """The servers in order, and how many to ask at once. Now and then a rival races the best, at no cost in time."""
    usable = [each for each in servers if each.loops_until <= now]
    if len(usable) < 2:
        return usable, 1
    usable.sort(key=lambda each: (each.is_failing, each.round_trip))
    rival = min(usable[1:], key=lambda each: each.tried_at)
    if not rival.tried_at or now - rival.tried_at < EXPLORE_EVERY:
        return usable, 1
    usable.remove(rival)
    usable.insert(1, rival)
    return usable, 2
