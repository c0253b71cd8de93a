"""When the service reads, and that a round never waits for it."""

import asyncio
import sys

import pytest

from clat.errors import ClatError
from clat.kernel.other_tables import Tables
from clat.kernel.programs import read_program
from clat.model.facts import Facts
from clat.model.kernel import Kernel
from clat.services.base import Context
from clat.services.other_firewalls import service
from clat.services.other_firewalls.flows import Setup
from clat.services.other_firewalls.plan import Watch
from tests.doctor.listings import chain, rule_set

ASKING, SILENT = Setup("clat", "wan", needs_dhcpv6=True), Setup("clat", "wan")


async def test_rules_are_read_once_for_a_burst_of_changes_and_never_for_anything_else(monkeypatch):
    reads, changed = [], asyncio.Event()

    async def read():
        reads.append(1)
        if len(reads) > 1:
            raise ClatError("nft is broken")
        return rule_set(chain("input", hook="input", policy="drop"))

    async def next_finding():
        await asyncio.wait_for(changed.wait(), 20)
        changed.clear()
        return (await watcher.facts(Facts(0, Kernel()))).blocked_flows

    monkeypatch.setattr(service, "read_rule_set", read)
    monkeypatch.setattr(service, "QUIET_TIME", 0)
    monkeypatch.setattr(service, "REST_FACTOR", 0)
    watcher = service.OtherFirewallsService(Context(changed.set, None, None, (), ()))
    for changes in range(9):
        await watcher.apply(Watch(ASKING, changes))
    assert reads == []
    assert await next_finding()
    await watcher.apply(Watch(SILENT, 8))
    assert not await next_finding()
    await watcher.apply(Watch(ASKING, 8))
    assert await next_finding()
    assert len(reads) == 1
    await watcher.apply(Watch(ASKING, 9))
    assert not await next_finding()  # What cannot be read is not known to drop anything.
    assert len(reads) == 2
    await watcher.close()


async def test_no_program_runs_without_other_tables(monkeypatch):
    monkeypatch.setattr("clat.kernel.programs.find_program", lambda name: None)
    monkeypatch.setattr("clat.kernel.other_tables.list_tables", lambda: Tables({"inet clat": 0, "bridge b": 0}))
    assert await service.read_rule_set() == {}
    monkeypatch.setattr("clat.kernel.other_tables.list_tables", lambda: Tables({"ip filter": 0}))
    with pytest.raises(ClatError, match="nft is missing"):
        await service.read_rule_set()


async def test_a_program_that_never_stops_printing_is_cut_off():
    assert await read_program(sys.executable, "-c", "print('y')", max_bytes=4) == ("y\n", True)
    assert await read_program(sys.executable, "-c", "while True: print('y')", max_bytes=4) == ("y\ny\n", False)
