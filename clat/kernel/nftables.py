"""Keeps an nftables table of ours as planned."""

from collections.abc import Callable
from typing import Generic, TypeVar

from clat.errors import ClatError
from clat.kernel.programs import run_program

T = TypeVar("T")
FILTER_TABLE, REDIRECT_TABLE = "inet clat", "netdev clat"


class Table(Generic[T]):
    def __init__(self, name: str, render: Callable[[T], str]) -> None:
        self._name, self._render = name, render
        self._loaded: tuple[T | None, str | None] | None = None  # what was asked for, and how nft listed it
        self._in_doubt = False

    def invalidate(self) -> None:
        """Somebody changed some table."""
        self._in_doubt = True

    async def apply(self, wanted: T | None) -> None:
        if self._loaded and self._loaded[0] == wanted:
            in_doubt, self._in_doubt = self._in_doubt, False
            if not (in_doubt and wanted) or await self._listing() == self._loaded[1]:
                return
        self._loaded = None
        if wanted or await self._listing():  # a kernel may lack a family that we have never used
            # One transaction, so no packet meets half a rule set. Declaring the table first makes deleting it safe.
            script = f"table {self._name}\ndelete table {self._name}\n"
            script += f"table {self._name} {{\n{self._render(wanted)}\n}}\n" if wanted else ""
            await run_program("nft", "-f", "-", stdin=script)
        listing = await self._listing() if wanted else None  # in the same call it would show the old table
        if wanted and not listing:
            raise ClatError("another program removed our nftables table")
        self._loaded = wanted, listing

    async def _listing(self) -> str | None:
        try:
            return await run_program("nft", "--stateless", "list", "table", *self._name.split())
        except ClatError:
            return None
