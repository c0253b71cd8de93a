"""Whether anyone else filters IPv6 on this machine."""

import logging
import os
from contextlib import suppress

from clat.kernel import nfnetlink
from clat.kernel.ruleset import FILTER_TABLE

_LEGACY_TABLES = "/proc/net/ip6_tables_names"
log = logging.getLogger(__name__)


class OtherFirewalls:
    """Make it while root, who alone may open the list of ip6tables' own tables."""

    def __init__(self) -> None:
        self._legacy: int | None = None
        with suppress(OSError):
            self._legacy = os.open(_LEGACY_TABLES, os.O_RDONLY)

    def exist(self) -> bool:
        """If we cannot tell, we assume that there is one, which is the safe guess."""
        try:
            tables = nfnetlink.list_tables()
        except OSError as error:
            log.debug("cannot list other people's tables: %s", error)
            return True
        in_nftables = any(table.startswith(("inet ", "ip6 ")) and table != FILTER_TABLE for table in tables)
        return in_nftables or self._in_legacy()

    def _in_legacy(self) -> bool:
        """A list that has appeared since we began means that someone has loaded the module."""
        return os.path.exists(_LEGACY_TABLES) if self._legacy is None else bool(os.pread(self._legacy, 1, 0))
