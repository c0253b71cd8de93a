"""Tests the real path step by step: first what the line announces, then all measurements side by side."""

import asyncio
from ipaddress import IPv4Address

from clat.config.schema import Config
from clat.control.client import Message
from clat.doctor import local, measure, verdicts
from clat.doctor.survey import survey
from clat.doctor.verdicts import Check
from clat.model.kernel import Kernel

DEFAULT_TARGET = IPv4Address("193.0.14.129")  # k.root-servers.net, which is anycast and answers pings


async def examine(config: Config, kernel: Kernel, status: Message | None, target: IPv4Address) -> list[Check]:
    line = await survey(config, kernel, status)
    is_unrouted, trip, ladder, resolvers, filters = await asyncio.gather(
        measure.is_unrouted(line),
        measure.round_trip(line, target),
        measure.ping_ladder(line, target),
        measure.resolvers(line),
        local.foreign_filters(),
    )
    checks = [
        verdicts.uplink(line),
        verdicts.delegation(line, is_unrouted),
        verdicts.pref64(line, resolvers),
        verdicts.translator(line, target, trip, filters),
        verdicts.plat(line, target, trip, ladder),
        verdicts.mtu(line, ladder),
        verdicts.dns(line, resolvers),
    ]
    return verdicts.in_standby(line, checks, trip) if line.native else checks
