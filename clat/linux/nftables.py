"""Keeps our one nftables table as planned."""

from clat.errors import ClatError
from clat.linux.programs import run_program
from clat.linux.ruleset import render
from clat.model.firewall import Firewall

TABLE = "inet clat"
_REMOVE = f"table {TABLE}\ndelete table {TABLE}\n"  # declaring it first makes deleting it safe


class Nftables:
    def __init__(self) -> None:
        self._loaded: tuple[Firewall | None, str | None] | None = None  # what was asked for, and how nft listed it
        self._in_doubt = False

    def doubt(self) -> None:
        """Somebody changed some table."""
        self._in_doubt = True

    async def apply(self, firewall: Firewall | None) -> None:
        if self._loaded and self._loaded[0] == firewall:
            in_doubt, self._in_doubt = self._in_doubt, False
            if not in_doubt or await _listing() == self._loaded[1]:
                return
        self._loaded = None
        # One transaction, so no packet meets half a rule set. Listing in the same call would show the old table.
        await run_program("nft", "-f", "-", stdin=_REMOVE + (render(TABLE, firewall) if firewall else ""))
        listing = await _listing() if firewall else None
        if firewall and not listing:
            raise ClatError("another program removed our nftables table")
        self._loaded = firewall, listing


async def _listing() -> str | None:
    try:
        return await run_program("nft", "--stateless", "list", "table", *TABLE.split())
    except ClatError:
        return None
