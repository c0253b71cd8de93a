"""The check of the LANs: their links and addresses, other firewalls, forwarding and their prefixes, in that order."""

from collections.abc import Iterator

from clat.agent.failures import FILTER_NOT_LOADED
from clat.doctor.checks import Check, failed, failed_with, passed, untested
from clat.doctor.firewalls import Firewalls
from clat.doctor.survey import Survey
from clat.kernel import nfnetlink, sysctl
from clat.kernel.ruleset import FILTER_TABLE
from clat.model.flows import FlowKind
from clat.model.names import Side, Step
from clat.services.lan.problems import (
    LAN_DELEGATION_TOO_SMALL,
    LAN_DELEGATION_UNROUTED,
    ipv4_problem,
    link_problem,
    route_problem,
)
from clat.services.other_firewalls.evaluate import Fate
from clat.services.other_firewalls.findings import named_tables


def check_lan(survey: Survey, firewalls: Firewalls) -> Check:
    """Each helper returns None if it finds nothing wrong."""
    if not survey.config.lan:
        return untested(Step.LAN, "none is configured")
    broken = _dead(survey) or firewalls.check(Step.LAN) or _not_forwarding(survey) or _without_prefix(survey)
    if broken := broken or _without_filter(survey):
        return broken
    detail = "; ".join([*(_described(survey, lan) for lan in survey.config.lan), *_doubts(survey, firewalls)])
    has_unread_rules = firewalls.failure or firewalls.legacy
    return untested(Step.LAN, detail) if has_unread_rules else passed(Step.LAN, detail)


def _dead(survey: Survey) -> Check | None:
    kernel = survey.kernel
    found = (
        link_problem(kernel, lan) or ipv4_problem(kernel, lan) or route_problem(kernel, lan)
        for lan in survey.config.lan
    )
    problems = [problem for problem in found if problem]
    return failed_with(Step.LAN, problems[0], "; ".join(each.text for each in problems)) if problems else None


def _not_forwarding(survey: Survey) -> Check | None:
    """An interface's own IPv6 switch does not stop forwarding, so only the one for all counts."""
    for lan in survey.config.lan:
        names = [f"ipv4/conf/{lan}/forwarding"]
        if survey.prefixes_of(lan):
            names.append("ipv6/conf/all/forwarding")
        if off := next((name for name in names if sysctl.read(name) == 0), None):
            advice = "Start the agent, which switches it on."
            if survey.status:
                advice = f"Something resets it; look in /etc/sysctl.d, then run `sysctl -w net/{off}=1`."
            return failed(Step.LAN, Side.LOCAL, f"forwarding is off for the LAN {lan}: net/{off} is 0", advice)
    return None


def _without_filter(survey: Survey) -> Check | None:
    if survey.status:
        problem = next((each for each in survey.status.problems if each.code == FILTER_NOT_LOADED.code), None)
        detail = "nothing is routed in, in either family, while our filter cannot be loaded"
        return failed_with(Step.LAN, problem, detail) if problem else None
    an_agent_has_died = any(link.is_ours for link in survey.kernel.links.values())
    if an_agent_has_died and survey.config.filters_native and FILTER_TABLE not in nfnetlink.list_tables():
        detail = "the LAN is unguarded: the agent is dead, its filter is gone, and forwarding is still on"
        return failed(Step.LAN, Side.LOCAL, detail, "Start the agent, or run `clat cleanup`.")
    return None


def _without_prefix(survey: Survey) -> Check | None:
    """The agent knows why a LAN has no prefix. A LAN whose IPv6 the user has switched off is meant to have none."""
    if survey.status:
        codes = LAN_DELEGATION_TOO_SMALL.code, LAN_DELEGATION_UNROUTED.code
        problem = next((each for each in survey.status.problems if each.code in codes), None)
        return failed_with(Step.LAN, problem) if problem else None
    for lan in survey.config.lan:
        should_have_one = survey.delegations and survey.config.advertises and not survey.kernel.lacks_ipv6(lan)
        if should_have_one and not survey.prefixes_of(lan):
            detail = f"the LAN {lan} has no prefix, although {survey.delegations[0]} is delegated"
            return failed(Step.LAN, Side.LOCAL, detail, "Start the agent, which assigns one.")
    return None


def _described(survey: Survey, lan: str) -> str:
    subnets = [*(address.network for address in survey.kernel.ipv4_on(lan)), *survey.prefixes_of(lan)]
    text = f"{lan} has {', '.join(map(str, dict.fromkeys(subnets))) or 'routed hosts'}"
    if survey.kernel.lacks_ipv6(lan):
        return f"{text}, and IPv6 is switched off on it"
    if survey.prefixes_of(lan) or survey.delegations:
        return text
    return f"{text}, and no IPv6, as no prefix is delegated"


def _doubts(survey: Survey, firewalls: Firewalls) -> Iterator[str]:
    of_lans = [finding for finding in firewalls.findings if finding.flow.interface in survey.config.lan]
    if unclear := [table for each in of_lans if each.flow.is_in_use for table in each.tables(Fate.CANNOT_TELL)]:
        yield f"{named_tables(unclear)} may drop some of it"
    if dhcp := [table for each in of_lans if each.flow.kind is FlowKind.DHCPV4 for table in each.tables(Fate.DROPPED)]:
        yield f"{named_tables(dhcp)} would drop DHCP, if this machine served it"
    if firewalls.legacy:
        yield f"the doctor cannot follow the rules of {' and '.join(firewalls.legacy)}"
    if firewalls.failure:
        yield firewalls.failure
