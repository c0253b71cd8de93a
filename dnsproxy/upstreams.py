"""Ranks the upstream servers, so that the fastest healthy one is asked first."""

from dataclasses import dataclass

from dnsproxy.settings import Endpoint

SHORTEST_WAIT, LONGEST_WAIT = 0.15, 0.4  # After a wait within these bounds, the next server is asked as well.
EXPLORE_EVERY = 5


@dataclass(slots=True, eq=False)
class Upstream:
    endpoint: Endpoint
    round_trip: float = 0  # This is smoothed. It starts at zero, so a new server is tried before all others.
    is_failing: bool = False
    is_down: bool = False  # The server has been silent through a whole look-up.
    heard_at: float = 0
    tried_at: float = 0
    loops_until: float = 0
    loop_checked_at: float = -1e9

    @property
    def timeout(self) -> float:
        return min(max(4 * self.round_trip, SHORTEST_WAIT), LONGEST_WAIT)

    def answered(self, seconds: float, now: float) -> None:
        is_fresh_start = self.is_failing or not self.round_trip
        self.round_trip = seconds if is_fresh_start else 0.8 * self.round_trip + 0.2 * seconds
        self.is_failing = self.is_down = False
        self.heard_at = now


def ranked(servers: list[Upstream], now: float) -> tuple[list[Upstream], int]:
    """Returns the servers in order, and how many to ask at once.

    Now and then another server is asked together with the best one. That measures it without delaying the client.
    """
    usable = [each for each in servers if each.loops_until <= now]
    if len(usable) < 2:
        return usable, 1
    usable.sort(key=lambda each: (each.is_failing, each.round_trip))
    challenger = min(usable[1:], key=lambda each: each.tried_at)
    if not challenger.tried_at or now - challenger.tried_at < EXPLORE_EVERY:
        return usable, 1
    usable.remove(challenger)
    usable.insert(1, challenger)
    return usable, 2
