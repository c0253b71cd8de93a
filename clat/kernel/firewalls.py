"""Whether anyone else filters IPv6 on this machine."""

import os
import re
from contextlib import suppress

from clat.kernel.nftables import FILTER_TABLE
from clat.kernel.programs import run_program

_LEGACY_TABLES = "/proc/net/ip6_tables_names"


class OtherFirewalls:
    """Make it while root, who alone may open the list of ip6tables' own tables."""

    def __init__(self) -> None:
        self._in_nftables, self._in_doubt = False, True
        self._legacy: int | None = None
        with suppress(OSError):
            self._legacy = os.open(_LEGACY_TABLES, os.O_RDONLY)

    def invalidate(self) -> None:
        self._in_doubt = True

    async def exist(self) -> bool:
        if self._in_doubt:
            self._in_doubt, self._in_nftables = False, True  # the safe guess, should nft fail
            tables = re.findall(r"^table ((?:inet|ip6) .*)", await run_program("nft", "list", "tables"), re.MULTILINE)
            self._in_nftables = bool(set(tables) - {FILTER_TABLE})
        return self._in_nftables or self._in_legacy()

    def _in_legacy(self) -> bool:
        """A list that has appeared since we began means that someone has loaded the module."""
        return os.path.exists(_LEGACY_TABLES) if self._legacy is None else bool(os.pread(self._legacy, 1, 0))
