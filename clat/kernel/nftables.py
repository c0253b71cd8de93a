"""Keeps an nftables table of ours as planned."""

import logging

from clat.errors import ClatError
from clat.kernel.programs import run_program

log = logging.getLogger(__name__)


class Table:
    def __init__(self, name: str) -> None:
        self._name = name
        self._loaded: str | None = None  # It is None while we do not know what the kernel holds.
        self._listing: str | None = None  # This is how nft listed the table right after we loaded it.
        self._needs_check = False

    def invalidate(self) -> None:
        """Somebody has changed some table, so the next `apply` checks this one."""
        self._needs_check = True

    async def apply(self, wanted: str) -> None:
        """`wanted` holds the table's chains. If it is empty, the table is removed."""
        if wanted == self._loaded and await self._is_intact():
            return
        self._loaded = None
        if wanted or await self._list():  # A kernel may lack a family that we have never used, so we look first.
            await self._replace(wanted)
        self._listing = await self._list() if wanted else None  # Within the same call, nft would list the old table.
        if wanted and not self._listing:
            raise ClatError("another program removed our nftables table")
        self._loaded = wanted

    async def _is_intact(self) -> bool:
        needs_check, self._needs_check = self._needs_check, False
        if not needs_check or not self._loaded:
            return True
        return await self._list() == self._listing

    async def _replace(self, chains: str) -> None:
        """This is one transaction, so no packet meets half a rule set. Declaring the table makes deleting it safe."""
        script = f"table {self._name}\ndelete table {self._name}\n"
        if chains:
            script += f"table {self._name} {{\n{chains}\n}}\n"
        for line in script.splitlines():
            log.debug("nft: %s", line)
        await run_program("nft", "-f", "-", stdin=script)

    async def _list(self) -> str | None:
        try:
            return await run_program("nft", "--stateless", "list", "table", *self._name.split())
        except ClatError:
            return None
