"""What the measurements mean, whose side a fault is on, and what to do about it."""

from dataclasses import dataclass
from ipaddress import IPv4Address

from clat.doctor.local import Filter, wrong_sysctls
from clat.doctor.measure import Ladder, Trip, translated_source
from clat.doctor.survey import Survey
from clat.kernel import sysctl
from clat.model.kernel import MAIN_TABLE, OUR_PROTOCOL
from clat.services.translator.table import OWN_IPV4

LOCAL, PROVIDER = "local", "provider"


@dataclass(frozen=True)
class Check:
    name: str
    ok: bool | None  # None: it could not be tested
    detail: str
    advice: str | None = None
    side: str | None = None


def uplink(survey: Survey) -> Check:
    found = survey.uplink
    if found.fault and (not found.link or not found.link.carrier):
        return Check(
            "uplink",
            False,
            f"no IPv6: {found.fault}",
            "Check the cable and the modem, or name the uplink with --wan.",
            LOCAL,
        )
    if found.fault and survey.hears_router:
        advice = f"Set net.ipv6.conf.{found.name}.accept_ra to 2, or start the agent, which does."
        return Check(
            "uplink", False, f"a router advertises on {found.name}, but the kernel has no route to it", advice, LOCAL
        )
    if found.fault or not survey.source:
        detail = found.fault or f"{found.name} has no address and no delegation"
        return Check(
            "uplink",
            False,
            f"no IPv6: {detail}",
            "Ask the provider whether IPv6 is switched on for this line.",
            PROVIDER,
        )
    return Check("uplink", True, f"{found.name} has IPv6 as {survey.source}, MTU {found.mtu}")


def delegation(survey: Survey, is_unrouted: bool) -> Check:
    status, advice = survey.status or {}, "Ask the provider to route it."
    if is_unrouted and status.get("mode") == "address":
        detail = f"the provider carries the gateway's own address but not {translated_source(survey)}"
        return Check("delegation", False, detail, 'Set mode = "shared".', PROVIDER)
    if is_unrouted:
        detail = f"the provider does not route {status.get('clat_prefix') or survey.config.clat_prefix} to us"
        return Check(
            "delegation", False, detail, f'{advice} Meanwhile, mode = "address" needs no delegation.', PROVIDER
        )
    prefixes = ", ".join(each["prefix"] for each in status.get("delegated", ()))
    if status.get("delegation_is_unrouted"):
        detail = f"the provider does not route {prefixes} to us, so the LAN has no IPv6"
        return Check("delegation", False, detail, f"{advice} IPv4 does without it meanwhile.", PROVIDER)
    if status.get("broken_step") == "translator" and not prefixes:
        return Check(
            "delegation", False, status["reason"], 'Ask the provider for a prefix, or set mode = "auto".', PROVIDER
        )
    return Check(
        "delegation", True, prefixes or ("none, and none is needed" if status else "not asked for without an agent")
    )


def pref64(survey: Survey, resolvers: dict[str, bool]) -> Check:
    if survey.pref64:
        return Check("pref64", True, f"{survey.pref64} from {survey.pref64_source}")
    if survey.uplink.fault or survey.config.pref64 == "none":
        return Check("pref64", None, "not looked for")
    silent = "" if any(resolvers.values()) else ", and no resolver answers"
    advice = "Ask the provider whether it has a NAT64. If you know its prefix, set pref64."
    return Check(
        "pref64", False, f"no NAT64 is announced by PCP, router advertisements or DNS{silent}", advice, PROVIDER
    )


def translator(survey: Survey, target: IPv4Address, trip: Trip, filters: list[Filter]) -> Check:
    def broken(detail: str, advice: str) -> Check:
        return Check("translator", False, detail, advice, LOCAL)

    status, device = survey.status, survey.config.device
    if not status:
        return broken("no agent is running", "Start it with `clat run` or `systemctl start clat`.")
    if status["state"] == "waiting":
        if status["broken_step"] != "translator":
            return Check("translator", None, "it waits for the steps above")
        return broken(f"it is waiting: {status['reason']}", "See the agent's log.")
    if not trip.source and survey.config.pref64 == "none":
        return broken(f'pref64 is "none", and no mapping leads to {target}', "Name a mapped address with --target.")
    if not trip.source:
        return broken(f"no IPv4 route leads to {target}", "If route.table is set, add an `ip rule` for it.")
    routes = [r for r in survey.kernel.routes if target in r.destination and r.table == MAIN_TABLE]
    best = min(routes, key=lambda route: (-route.destination.prefixlen, route.metric), default=None)
    if trip.source != OWN_IPV4 or (
        best and best.protocol != OUR_PROTOCOL and best.interface != device and not trip.left
    ):
        rival = next(
            (
                each.interface
                for each in survey.kernel.addresses
                if each.value.ip == trip.source and each.interface != device
            ),
            None,
        )
        detail = f"a competing IPv4 route, through {rival or (best and best.interface)}, takes the traffic"
        if trip.answered:
            return Check("translator", True, f"{detail}, and works")
        return broken(
            detail, 'Remove that route or stop its VPN or CLAT; against a dead one, set native_ipv4 = "ignore".'
        )
    if wrong := list(wrong_sysctls(survey)):
        return broken(", and ".join(wrong), "Something resets it; look in /etc/sysctl.d, then run `clat reload`.")
    hint = (
        f"Allow new IPv4 from the LAN to {device}, new IPv6 from {device} to {survey.uplink.name}, and their replies."
    )
    if not trip.answered and (not trip.left or trip.came_back):
        suspects = " or ".join(
            f"table {each.table}" + " (a reverse-path filter)" * each.checks_reverse_path for each in filters
        )
        fate = (
            "replies reach the uplink and are then dropped"
            if trip.left
            else "our packets are dropped before the uplink"
        )
        if suspects:
            return broken(f"{fate}, by another firewall: {suspects}", hint)
        return broken(fate, "Check `exclude`, rp_filter, `ip rule`, and the drops in `clat status`.")
    for lan in survey.config.lan:
        if closed := [each.table for each in filters if each.blocks_forwarded_ipv4(survey, lan)]:
            return broken(f"another firewall drops the IPv4 that is forwarded from {lan}: table {closed[0]}", hint)
    detail = f"{status['mode']} mode on {status['datapath']}"
    if sysctl.read("ipv4/conf/all/ignore_routes_with_linkdown"):
        detail += "; with ipv4 ignore_routes_with_linkdown set, IPv4 pauses whenever the agent restarts"
    return Check("translator", True, detail)


def plat(survey: Survey, target: IPv4Address, trip: Trip, ladder: Ladder) -> Check:
    if ladder.answered or trip.came_back:
        return Check("plat", True, f"{target} answers through the provider's NAT64")
    if not ladder.sizes or (trip.answered and not trip.left):
        return Check("plat", None, "not tested")
    advice = "Tell the provider that its NAT64 is down. To rule out the target itself, try another --target."
    if survey.pref64_source == "config":
        advice = f"Check that pref64 is the provider's prefix. If so: {advice}"
    return Check(
        "plat", False, f"the NAT64 at {survey.pref64} is dead: nothing comes back from {target}", advice, PROVIDER
    )


def mtu(survey: Survey, ladder: Ladder) -> Check:
    if not ladder.answered:
        return Check("mtu", None, "not tested, as no ping is answered")
    largest, wanted = (
        max(ladder.answered),
        max(size for size in ladder.sizes if size <= max(1280, ladder.told_mtu or 0xFFFF)),
    )
    if largest >= wanted:
        return Check(
            "mtu",
            True,
            f"IPv6 packets of {largest} bytes pass" + ", and larger ones get an error" * bool(ladder.told_mtu),
        )
    advice = f"Set ipv6_mtu = {max(1280, largest)} under [translator], and tell the provider."
    return Check(
        "mtu", False, f"an MTU black hole: {largest} bytes pass, and {wanted} vanish without an error", advice, PROVIDER
    )


def dns(survey: Survey, resolvers: dict[str, bool]) -> Check:
    proxy = (survey.status or {}).get("dns")
    problems = "".join(f"; {problem}" for problem in proxy["problems"]) if proxy else ""
    if working := [name for name, answers in resolvers.items() if answers]:
        return Check("dns", True, f"{', '.join(working)} answers{problems}")
    if survey.uplink.fault or not (resolvers or proxy):
        return Check("dns", None, "no resolver to test")
    detail = f"the resolver {', '.join(resolvers)} is dead" if resolvers else "the provider names no resolver"
    providers = {str(each) for each in survey.uplink.resolvers}
    is_chosen = bool(survey.config.dns.upstreams) or any(name.partition("%")[0] not in providers for name in resolvers)
    advice = "Check upstreams under [dns]." if is_chosen else "Set upstreams under [dns], and tell the provider."
    # A line that is configured by hand need not name one.
    return Check("dns", False if resolvers else None, detail + problems, advice, LOCAL if is_chosen else PROVIDER)


def in_standby(survey: Survey, checks: list[Check], trip: Trip) -> list[Check]:
    """With other IPv4 in charge, only that counts."""
    through = survey.native and survey.native.interface
    if trip.answered:
        verdict = Check("translator", True, f"standing by, as IPv4 works through {through}")
    else:
        advice = 'Remove that route or stop the other CLAT, or set native_ipv4 = "ignore".'
        verdict = Check("translator", False, f"a competing IPv4 route through {through} leads nowhere", advice, LOCAL)
    return [
        verdict
        if each.name == "translator"
        else each
        if each.ok or each.name == "dns"
        else Check(each.name, None, each.detail)
        for each in checks
    ]
