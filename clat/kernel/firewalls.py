"""Whether anyone else filters IPv6 on this machine."""

import logging
import os
import re
from contextlib import suppress

from clat.errors import ClatError
from clat.kernel import events
from clat.kernel.programs import run_program
from clat.kernel.ruleset import FILTER_TABLE

_LEGACY_TABLES = "/proc/net/ip6_tables_names"
log = logging.getLogger(__name__)


class OtherFirewalls:
    """Make it while root, who alone may open the list of ip6tables' own tables."""

    def __init__(self) -> None:
        self._in_nftables, self._needs_listing = True, True
        self._is_watching = False
        self.changes = 0
        self._legacy: int | None = None
        with suppress(OSError):
            self._legacy = os.open(_LEGACY_TABLES, os.O_RDONLY)

    async def exist(self) -> bool:
        """If nft fails, we assume that there is one, which is the safe guess."""
        if not self._is_watching:
            events.watch(events.RULE_SETS, self._invalidate)
            self._is_watching = True
        if self._needs_listing:
            self._needs_listing = False
            try:
                self._in_nftables = await _in_nftables()
            except ClatError as error:
                log.debug("cannot list other people's tables: %s", error)
                self._in_nftables, self._needs_listing = True, True
        return self._in_nftables or self._in_legacy()

    def _invalidate(self) -> None:
        self._needs_listing = True
        self.changes += 1

    def _in_legacy(self) -> bool:
        """A list that has appeared since we began means that someone has loaded the module."""
        return os.path.exists(_LEGACY_TABLES) if self._legacy is None else bool(os.pread(self._legacy, 1, 0))


async def _in_nftables() -> bool:
    tables = re.findall(r"^table ((?:inet|ip6) .*)", await run_program("nft", "list", "tables"), re.MULTILINE)
    return bool(set(tables) - {FILTER_TABLE})
