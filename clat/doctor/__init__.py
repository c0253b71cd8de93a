"""Tests the real path step by step. It first learns what the uplink offers, and then measures everything at once."""

import asyncio
from ipaddress import IPv4Address

from clat.config.schema import Config
from clat.control.status import Status
from clat.doctor import checks, measure
from clat.doctor.checks import Check
from clat.doctor.firewalls import read_firewalls
from clat.doctor.lan import check_lan
from clat.doctor.survey import take_survey
from clat.doctor.translator import check_translator
from clat.model.kernel import Kernel
from clat.model.names import Step

DEFAULT_TARGET = IPv4Address("193.0.14.129")  # This is k.root-servers.net, which is anycast and answers pings.


async def examine(config: Config, kernel: Kernel, status: Status | None, target: IPv4Address) -> list[Check]:
    survey = await take_survey(config, kernel, status)
    is_unrouted, trip, sweep, resolvers, firewalls = await asyncio.gather(
        measure.is_unrouted(survey),
        measure.round_trip(survey, target),
        measure.ping_sweep(survey, target),
        measure.resolvers(survey),
        read_firewalls(survey),
    )
    blocked_dhcpv6 = firewalls.check(Step.DELEGATION)
    results = [
        checks.uplink(survey, dhcpv6_is_blocked=bool(blocked_dhcpv6)),
        blocked_dhcpv6 or checks.delegation(survey, is_unrouted),
        checks.pref64(survey, resolvers),
        check_translator(survey, target, trip, firewalls),
        checks.plat(survey, target, trip, sweep),
        checks.mtu(sweep),
        checks.dns(survey, resolvers),
        check_lan(survey, firewalls),
    ]
    return [checks.in_standby(survey, check, trip) for check in results] if survey.native_ipv4 else results
