"""Keeps an nftables table of ours exactly as planned.

We never trust a listing of the table, because someone may have changed it before we looked. Instead we hear of every
change, with the netlink port that made it. The table is what we loaded for as long as the only changes since we began
loading come from one port, which must then be that of our own nft.
"""

import logging
from collections.abc import Callable

from clat.errors import ClatError
from clat.kernel import nfnetlink
from clat.kernel.nfnetlink import LOST, Change, RuleSetEvents
from clat.kernel.programs import run_program

MAX_TRIES = 3
log = logging.getLogger(__name__)


class Table:
    def __init__(self, name: str, events: RuleSetEvents, invalidated: Callable[[], None]) -> None:
        """`invalidated` is called when the table may no longer be what was loaded."""
        self._name, self._events, self._invalidated = name, events, invalidated
        self._loaded: str | None = None  # It is None while we do not know what the kernel holds.
        self._writers: set[int | None] | None = None  # While we load, it collects the ports that change the table.
        self.is_damaged = False  # Someone else is known to have changed it.
        events.listeners.append(self._on_change)

    async def apply(self, wanted: str) -> None:
        """`wanted` holds the table's chains. If it is empty, the table is removed."""
        self._events.catch_up()
        for _ in range(MAX_TRIES):
            if wanted == self._loaded:
                return
            if wanted or self._name in nfnetlink.list_tables():  # A kernel may lack a family that we have never used.
                await self._load(wanted)
            else:
                self._loaded, self.is_damaged = wanted, False
        if wanted != self._loaded and self.is_damaged:
            raise ClatError(f"another program keeps changing our nftables table, {self._name}")

    async def _load(self, chains: str) -> None:
        """This is one transaction, so no packet meets half a rule set. Declaring the table makes deleting it safe."""
        script = f"table {self._name}\ndelete table {self._name}\n"
        if chains:
            script += f"table {self._name} {{\n{chains}\n}}\n"
        for line in script.splitlines():
            log.debug("nft: %s", line)
        writers: set[int | None] = set()
        self._loaded, self._writers = None, writers
        try:
            await run_program("nft", "-f", "-", stdin=script)
        finally:
            self._events.catch_up()
            self._writers = None
        if not writers:
            raise ClatError("nft reported no error, but has changed nothing")
        self.is_damaged = len(writers - {None}) > 1
        if len(writers) == 1 and None not in writers:
            self._loaded = chains

    def _on_change(self, change: Change) -> None:
        if change.our_table != self._name and change != LOST:
            return
        if self._writers is not None:
            self._writers.add(change.port)
            return
        log.debug(
            "the table %s %s", self._name, "may have changed" if change == LOST else "was changed by someone else"
        )
        self._loaded = None
        self.is_damaged |= change != LOST
        self._invalidated()
