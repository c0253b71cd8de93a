"""The ways of asking for a prefix. Some servers delegate only to a Solicit without an IA_NA, or without Rapid Commit.

The client goes on soliciting in its usual style, so a server that merely starts late gets the usual request. Between
those Solicits it sends a single one in another style, and adopts that style if a prefix is offered for it.
"""

from collections import deque
from itertools import product
from typing import NamedTuple

from clat.model.learned import FOREVER

PATIENCE = 3  # This many Solicits in the usual style must have brought no prefix before we try another.
TRIAL_DELAY = 1.5  # A trial follows a Solicit by this many seconds, which leaves the server time to answer that.


class Style(NamedTuple):
    asks_for_address: bool = True
    rapid_commit: bool = True


class Styles:
    """Each setting is None where the client may choose."""

    def __init__(self, request_address: bool | None, rapid_commit: bool | None, last_omitted_address: bool) -> None:
        for_address = _choices(request_address, first=not last_omitted_address)
        allowed = (Style(address, rapid) for rapid, address in product(_choices(rapid_commit, True), for_address))
        self.usual, *others = allowed
        self.trial = self.usual  # This is the style of the last trial.
        self.trial_at = FOREVER
        self._others = deque(others)
        self._solicits = 0  # It counts those since we last got a prefix.

    def on_solicit(self, now: float) -> None:
        self._solicits += 1
        if self._others and self._solicits >= PATIENCE:
            self.trial_at = min(self.trial_at, now + TRIAL_DELAY)

    def begin_trial(self) -> None:
        self.trial, self.trial_at = self._others[0], FOREVER
        self._others.rotate(-1)

    def adopt_trial(self) -> None:
        self._others.remove(self.trial)
        self._others.appendleft(self.usual)
        self.usual = self.trial

    def end_trials(self) -> None:
        self._solicits, self.trial_at = 0, FOREVER


def _choices(setting: bool | None, first: bool) -> tuple[bool, ...]:
    return (first, not first) if setting is None else (setting,)
