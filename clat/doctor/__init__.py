"""Tests the real path step by step: first what the line announces, then all measurements side by side."""

import asyncio
from ipaddress import IPv4Address

from clat.config.schema import Config
from clat.control.client import Message
from clat.doctor import local, measure, verdicts
from clat.doctor.survey import take_survey
from clat.doctor.verdicts import Check
from clat.model.kernel import Kernel

DEFAULT_TARGET = IPv4Address("193.0.14.129")  # k.root-servers.net, which is anycast and answers pings


async def examine(config: Config, kernel: Kernel, status: Message | None, target: IPv4Address) -> list[Check]:
    survey = await take_survey(config, kernel, status)
    is_unrouted, trip, ladder, resolvers, filters = await asyncio.gather(
        measure.is_unrouted(survey),
        measure.round_trip(survey, target),
        measure.ping_ladder(survey, target),
        measure.resolvers(survey),
        local.foreign_filters(),
    )
    checks = [
        verdicts.uplink(survey),
        verdicts.delegation(survey, is_unrouted),
        verdicts.pref64(survey, resolvers),
        verdicts.translator(survey, target, trip, filters),
        verdicts.plat(survey, target, trip, ladder),
        verdicts.mtu(survey, ladder),
        verdicts.dns(survey, resolvers),
    ]
    return verdicts.in_standby(survey, checks, trip) if survey.native else checks
