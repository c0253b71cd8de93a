"""The check of this machine: the agent, the routes, the sysctls and other people's firewalls, in that order."""

from ipaddress import IPv4Address
from itertools import islice

from clat.control.status import Status
from clat.doctor.checks import Check, failed, passed, untested
from clat.doctor.firewalls import Firewalls
from clat.doctor.local import wrong_sysctls
from clat.doctor.measure import RoundTrip
from clat.doctor.survey import Survey
from clat.kernel import sysctl
from clat.model.addresses import OWN_IPV4
from clat.model.flows import FlowKind
from clat.model.kernel import RouteQuery
from clat.model.names import Side, State, Step
from clat.services.other_firewalls.findings import MAX_NAMED_TABLES, named_tables


def check_translator(survey: Survey, target: IPv4Address, trip: RoundTrip, firewalls: Firewalls) -> Check:
    """Each helper returns None if it finds nothing to say."""
    if not survey.status:
        return _broken("no agent is running", "Start it with `clat run` or `systemctl start clat`.")
    return (
        _agent_waits(survey.status)
        or _no_route(survey, target, trip)
        or _competing_route(survey, target, trip)
        or _sysctls_reset(survey)
        or firewalls.check(Step.TRANSLATOR)
        or _own_packets_dropped(survey, trip, firewalls)
        or _lan_packets_dropped(firewalls)
        or _works(survey.status)
    )


def _broken(detail: str, advice: str) -> Check:
    return failed(Step.TRANSLATOR, Side.LOCAL, detail, advice)


def _agent_waits(status: Status) -> Check | None:
    if status.state is not State.WAITING:
        return None
    cause = status.cause
    is_on_providers_side = cause and cause.side is Side.PROVIDER
    if status.broken_step is not Step.TRANSLATOR or is_on_providers_side:
        return untested(Step.TRANSLATOR, "it waits for the steps above")
    return _broken(f"it is waiting: {status.reason}", cause.advice if cause else "See the agent's log.")


def _no_route(survey: Survey, target: IPv4Address, trip: RoundTrip) -> Check | None:
    if trip.source:
        return None
    if survey.config.pref64 == "none":
        return _broken(f'pref64 is "none", and no mapping leads to {target}', "Name a mapped address with --target.")
    return _broken(f"no IPv4 route leads to {target}", "If route.table is set, add an `ip rule` for it.")


def _competing_route(survey: Survey, target: IPv4Address, trip: RoundTrip) -> Check | None:
    kernel, device = survey.kernel, survey.config.device
    outgoing = kernel.answers.get(RouteQuery(target), device)
    # The kernel chooses the source by the route, so another source than ours gives a competing route away.
    if trip.source == OWN_IPV4 and (trip.left or outgoing == device):
        return None

    holders = [each.interface for each in kernel.addresses if each.value.ip == trip.source and each.interface != device]
    through = holders[0] if holders else outgoing
    detail = f"a competing IPv4 route, through {through}, takes the traffic"
    if trip.answered:
        return passed(Step.TRANSLATOR, f"{detail}, and works")
    return _broken(detail, 'Remove that route or stop its VPN or CLAT; against a dead one, set native_ipv4 = "ignore".')


def _sysctls_reset(survey: Survey) -> Check | None:
    if wrong := list(wrong_sysctls(survey)):
        return _broken(", and ".join(wrong), "Something resets it; look in /etc/sysctl.d, then run `clat reload`.")
    return None


def _allow_both_passes(survey: Survey) -> str:
    device = survey.config.device
    return (
        f"Allow new IPv4 from the LAN to {device}, new IPv6 from {device} to {survey.uplink.name}, and their replies."
    )


def _own_packets_dropped(survey: Survey, trip: RoundTrip, firewalls: Firewalls) -> Check | None:
    is_lost_beyond_the_uplink = trip.left and not trip.came_back  # That is for the check of the NAT64 to report.
    if trip.answered or is_lost_beyond_the_uplink:
        return None
    fate = "replies reach the uplink and are then dropped" if trip.left else "our packets are dropped before the uplink"
    suspects = list(islice(firewalls.suspects(), MAX_NAMED_TABLES))
    if not suspects:
        return _broken(fate, "Check `exclude`, rp_filter, `ip rule`, other firewalls, and the drops in `clat status`.")
    return _broken(f"{fate}, by another firewall: {' or '.join(suspects)}", _allow_both_passes(survey))


def _lan_packets_dropped(firewalls: Firewalls) -> Check | None:
    for flow in firewalls.blocked:
        if flow.kind is FlowKind.IPV4:
            detail = f"another firewall drops the IPv4 that is forwarded from {flow.interface}"
            return _broken(f"{detail}: {named_tables(flow.tables)}", firewalls.advice)
    return None


def _works(status: Status) -> Check:
    detail = f"{status.mode} mode on {status.datapath}"
    if sysctl.read("ipv4/conf/all/ignore_routes_with_linkdown"):
        detail += "; with ipv4 ignore_routes_with_linkdown set, IPv4 pauses whenever the agent restarts"
    return passed(Step.TRANSLATOR, detail)
