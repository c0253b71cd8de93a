"""Keeps the filter in place, and fails closed while it is not.

A repair runs as a task of its own, so it waits for no round. If the filter is missing for longer than a moment, or
cannot be loaded at all, `ip rule`s discard what would be routed in. Those need neither the program nft nor nftables.
"""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress

from clat.errors import ClatError
from clat.kernel import nfnetlink
from clat.kernel.netlink import Netlink
from clat.kernel.nfnetlink import RuleSetEvents
from clat.kernel.nftables import Condition, Table
from clat.kernel.ruleset import FILTER_TABLE
from clat.model.kernel import IpRule

GRACE = 0.05  # A repair that is done within this time costs no flow a packet.
log = logging.getLogger(__name__)


class Filter:
    def __init__(self, events: RuleSetEvents, changed: Callable[[], None]) -> None:
        self._table = Table(FILTER_TABLE, events, self._start_repair)
        self._changed = changed
        self._netlink = Netlink()  # The reconciler's may be busy.
        self._turn = asyncio.Lock()
        self._chains: str | None = None  # It is None until there is a plan.
        self._blackholes: tuple[IpRule, ...] = ()
        self._may_have_blackholes = True  # An earlier agent may have left some.
        self._repair: asyncio.Task[None] | None = None

    async def close(self) -> None:
        self._chains = None
        if self._repair:
            await self._repair
        self._netlink.close()

    async def apply(self, chains: str, blackholes: tuple[IpRule, ...]) -> None:
        """Raises ClatError or OSError if the filter cannot be loaded, and has then put the blackholes in its place."""
        self._chains, self._blackholes = chains, blackholes
        await self._load()

    def _remove_blackholes(self) -> None:
        if self._may_have_blackholes:
            self._netlink.delete_our_ip_rules(only_blackholes=True)
            self._may_have_blackholes = False

    async def _load(self) -> None:
        async with self._turn:
            if self._chains is None:
                return
            guard = asyncio.create_task(self._fail_closed_once_missing())
            try:
                await self._table.apply(self._chains)
            except (ClatError, OSError):
                self._fail_closed()
                raise
            finally:
                guard.cancel()
            self._remove_blackholes()

    async def _fail_closed_once_missing(self) -> None:
        """This runs beside every load, because nft may hang, and the old table may go while it does."""
        await asyncio.sleep(GRACE)
        while not self._is_missing():
            await asyncio.sleep(GRACE)
        self._fail_closed()

    def _is_missing(self) -> bool:
        """Notifications may have been lost, or be mistaken for those of our own nft, so we also look."""
        try:
            return self._table.condition is Condition.DAMAGED or not nfnetlink.has_rules(FILTER_TABLE)
        except OSError:
            return True

    def _fail_closed(self) -> None:
        """A blackhole that the kernel refuses must not keep the others out."""
        self._may_have_blackholes = True
        for rule in self._blackholes:
            try:
                self._netlink.add_ip_rule(rule)
            except ClatError as error:
                log.debug("cannot fail closed: %s", error)

    def _start_repair(self) -> None:
        if self._chains is not None and (not self._repair or self._repair.done()):
            self._repair = asyncio.create_task(self._run_repair())

    async def _run_repair(self) -> None:
        with suppress(ClatError, OSError):  # The round tries again, and reports it.
            await self._load()
        self._changed()
