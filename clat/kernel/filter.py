"""Keeps the filter in place, and fails closed while it is not.

A repair runs as a task of its own, so it waits for no round. If it takes longer than a moment, or the filter cannot be
loaded at all, `ip rule`s discard what would be routed in. Those need neither the program nft nor nftables.
"""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from clat.errors import ClatError
from clat.kernel.netlink import Netlink
from clat.kernel.nfnetlink import RuleSetEvents
from clat.kernel.nftables import Table
from clat.kernel.ruleset import FILTER_TABLE
from clat.model.kernel import IpRule
from clat.store.files import Document
from clat.store.journal import Journal

GRACE = 0.05  # A repair that is done within this time costs no flow a packet.
log = logging.getLogger(__name__)


class Filter:
    def __init__(self, events: RuleSetEvents, journal: Document[Journal], changed: Callable[[], None]) -> None:
        self._table = Table(FILTER_TABLE, events, self._start_repair)
        self._journal, self._changed = journal, changed
        self._netlink = Netlink()  # The reconciler's may be busy.
        self._turn = asyncio.Lock()
        self._chains: str | None = None  # It is None until there is a plan.
        self._blackholes: tuple[IpRule, ...] = ()
        self._repair: asyncio.Task[None] | None = None
        self._grace: asyncio.TimerHandle | None = None

    async def close(self) -> None:
        self._chains = None
        self._end_grace()
        if self._repair:
            await self._repair
        self._netlink.close()

    async def apply(self, chains: str, blackholes: tuple[IpRule, ...]) -> None:
        """Raises ClatError or OSError if the filter cannot be loaded, and has then put the blackholes in its place."""
        self._chains, self._blackholes = chains, blackholes
        await self._load()

    def fail_closed(self) -> None:
        """A blackhole that the kernel refuses must not keep the others out."""
        for rule in self._blackholes:
            try:
                self._netlink.add_ip_rule(rule)
            except ClatError as error:
                log.debug("cannot fail closed: %s", error)
        # For once the journal comes second, because a slow disk would keep the LAN open.
        ours = tuple(dict.fromkeys((*self._journal.value.blackholes, *self._blackholes)))
        self._journal.save(replace(self._journal.value, blackholes=ours))

    def remove_blackholes(self) -> None:
        for rule in self._journal.value.blackholes:
            self._netlink.delete_ip_rule(rule)
        self._journal.save(replace(self._journal.value, blackholes=()))

    async def _load(self) -> None:
        async with self._turn:
            if self._chains is None:
                return
            try:
                await self._table.apply(self._chains)
            except (ClatError, OSError):
                self.fail_closed()
                raise
            finally:
                self._end_grace()
            self.remove_blackholes()

    def _start_repair(self) -> None:
        if self._chains is None:
            return
        if self._table.is_damaged and not self._grace:
            self._grace = asyncio.get_running_loop().call_later(GRACE, self.fail_closed)
        if not self._repair or self._repair.done():
            self._repair = asyncio.create_task(self._run_repair())

    async def _run_repair(self) -> None:
        with suppress(ClatError, OSError):  # The round tries again, and reports it.
            await self._load()
        self._changed()

    def _end_grace(self) -> None:
        if self._grace:
            self._grace.cancel()
            self._grace = None
