"""All that each mode and role wants of the kernel, compared whole with listings/.

After a deliberate change, run this file with CLAT_REWRITE_LISTINGS=1 and read the difference in git.
"""

import os
from pathlib import Path

import pytest

from clat.services.firewall.rules import render_firewall, render_redirect
from tests.roles.situations import SITUATIONS
from tests.support import settled

LISTINGS = Path(__file__).with_name("listings")


def route_line(route):
    details = {"from": route.source, "via": route.gateway, "mtu": route.mtu, "src": route.preferred_source}
    words = [f"{name} {value}" for name, value in details.items() if value]
    target = f"dev {route.interface}" if route.interface else "unreachable"
    return " ".join([f"route {route.destination} {target} metric {route.metric} table {route.table}", *words])


def listing(plan):
    lines = [f"state {plan.state}, mode {plan.mode}: {plan.reason or plan.summary or plan.mode_reason}", ""]
    lines += ["table inet clat", render_firewall(plan.firewall), ""]
    if plan.diversion:
        lines += ["table netdev clat", render_redirect(plan.diversion), ""]
    lines.append(f"device mtu {plan.device_mtu} {'up' if plan.device_is_up else 'down'}")
    lines += [f"sysctl {name} = {value}" for name, value in plan.sysctls]
    lines += sorted(f"address {each.value} dev {each.interface}" for each in plan.addresses)
    lines += sorted(f"proxy {each.value.ip} dev {each.interface}" for each in plan.proxies)
    lines += sorted(map(route_line, plan.routes))
    lines += sorted(f"rule -{each.version} iif {each.interface} lookup {each.table}" for each in plan.ip_rules)
    lines += sorted(f"mapping {each}" for each in (plan.translation.rules if plan.translation else ()))
    return "\n".join(" ".join(line.split()) for line in "\n".join(lines).split("\n")) + "\n"


@pytest.mark.parametrize("name", SITUATIONS)
def test_listing(name):
    situation, path = SITUATIONS[name], LISTINGS / f"{name}.txt"
    plan = settled(
        *situation.delegations,
        config=situation.config,
        blocked=situation.blocked,
        links=situation.links,
        addresses=situation.all_addresses(),
        routes=situation.all_routes(),
        **situation.facts,
    )
    if os.environ.get("CLAT_REWRITE_LISTINGS"):
        path.write_text(listing(plan))
    assert listing(plan) == path.read_text()


def test_every_listing_has_its_situation():
    assert {path.stem for path in LISTINGS.iterdir()} == set(SITUATIONS)
