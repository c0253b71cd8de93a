"""The filter's repair, the links that it guards against, and the signs of life that it counts."""

import asyncio
from dataclasses import replace

import pytest

from clat.kernel.nfnetlink import LOST
from tests.support import DEFAULT

TABLE = "inet clat"


def blackholes(kernel):
    return sorted(str(rule) for rule in kernel.ip_rules if rule.table is None)


def test_a_flush_between_our_commit_and_the_end_of_nft_is_noticed(gateway, kernel):
    gateway.start_up()
    whole, flushes = kernel.tables[TABLE], [1, 2]

    async def flush():
        if flushes and flushes.pop():
            kernel.set_table(TABLE, "")

    kernel.after_nft = flush
    kernel.set_table(TABLE, "")
    gateway.let_pass(1)
    assert (kernel.tables[TABLE], flushes, blackholes(kernel), gateway.problems()) == (whole, [], [], [])


def test_a_program_that_keeps_flushing_is_named_and_nothing_is_routed_in(gateway, kernel):
    gateway.start_up()

    async def flush():
        kernel.set_table(TABLE, "")

    kernel.after_nft = flush
    kernel.set_table(TABLE, "")
    status = gateway.wait_for("waiting", ["filter-not-loaded"])
    assert status.reason == "another program keeps changing our nftables table, inet clat"
    assert blackholes(kernel) == [
        "-4 priority 1 iif clat blackhole",
        "-4 priority 1 iif wan blackhole",
        "-6 priority 1 iif wan blackhole",
        f"-6 priority 1 to {status.clat_prefix} blackhole",
    ]
    del kernel.after_nft
    gateway.wait_for("up", [])
    assert blackholes(kernel) == []


def test_a_slow_repair_is_covered_by_blackholes(gateway, kernel):
    gateway.start_up()
    kernel.after_nft = lambda: asyncio.sleep(2)
    kernel.set_table(TABLE, "")
    gateway.let_pass(0.1)
    assert len(blackholes(kernel)) == 4
    gateway.let_pass(2)
    assert blackholes(kernel) == []


def test_lost_notifications_reload_the_table_without_cutting_anyone_off(gateway, kernel):
    gateway.start_up()
    kernel.changes.clear()
    kernel.after_nft = lambda: asyncio.sleep(2)
    kernel.tell(LOST)
    gateway.let_pass(1)
    assert (kernel.changes, blackholes(kernel)) == (["load table inet clat"], [])


@pytest.mark.parametrize(
    ("kind", "table", "meanwhile", "afterwards"),
    [
        ("", 254, True, True),
        ("", 100, True, True),
        ("bridge", 254, True, False),
        ("veth", 100, False, False),
        ("wireguard", 254, False, False),
    ],
)
def test_whether_a_default_route_makes_a_link_an_uplink(gateway, kernel, kind, table, meanwhile, afterwards):
    kernel.add_link("spare", kind=kind)
    assert gateway.start_up().filtered == ("wan",)
    kernel.routes.append(replace(DEFAULT, interface="spare", metric=2000, table=table))
    kernel.announce()
    gateway.let_pass(1)
    assert ("spare" in gateway.status().filtered, "spare is filtered" in gateway.log) == (meanwhile, meanwhile)
    kernel.routes.pop()
    kernel.announce()
    gateway.let_pass(1)
    assert ("spare" in gateway.status().filtered) == afterwards


def test_a_renamed_uplink_is_remembered_whatever_its_kind(gateway, kernel):
    kernel.change_link("wan", kind="bridge")
    gateway.start_up()
    renamed = replace(kernel.links["wan"], name="renamed")
    kernel.links["renamed"] = renamed
    kernel.remove_link("wan")
    for _ in range(3):
        kernel.announce()
        gateway.let_pass(1)
    assert gateway.status().filtered == ("wan", "renamed")


def test_strays_are_no_sign_of_life(gateway, kernel):
    kernel.replies = 0
    gateway.start_up()
    for _ in range(20):
        gateway.datapath.sent += 1
        gateway.datapath.received += 1
        gateway.let_pass(1)
    assert gateway.status().state == "degraded"
    kernel.replies = 1
    gateway.wait_for("up", [])


def test_an_answered_probe_prevents_the_alarm(gateway, kernel):
    kernel.replies, pinged = 0, []

    def answer(address):
        pinged.append(address)
        kernel.replies += 1

    gateway.network.on_ping = answer
    gateway.start_up()
    for _ in range(20):
        gateway.datapath.sent += 1
        gateway.let_pass(1)
    assert set(pinged) == {"192.0.2.1"}
    assert [event.text for event in gateway.status().events if event.text.startswith("degraded")] == []


@pytest.mark.parametrize(("count", "codes"), [(899, []), (900, ["conntrack-full"])])
def test_a_nearly_full_connection_table_is_named(gateway, kernel, count, codes):
    kernel.set_sysctl("netfilter/nf_conntrack_max", 1000)
    kernel.set_sysctl("netfilter/nf_conntrack_count", count)
    assert [problem.code for problem in gateway.start_up().problems] == codes
