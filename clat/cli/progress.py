"""One line on a terminal that long work keeps rewriting. Pipes and logs never see it."""

import sys
import time

_INTERVAL = 0.2


class Progress:
    def __init__(self) -> None:
        self._is_terminal, self._is_shown = sys.stderr.isatty(), False
        self._next = time.monotonic() + _INTERVAL

    @property
    def is_due(self) -> bool:
        return self._is_terminal and time.monotonic() >= self._next

    def show(self, text: str) -> None:
        if self._is_terminal:
            print(f"\r{text}\x1b[K", end="", file=sys.stderr, flush=True)
            self._is_shown, self._next = True, time.monotonic() + _INTERVAL

    def clear(self) -> None:
        if self._is_shown:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
            self._is_shown = False
