"""Whether traffic with the NAT64 may skip its IPv6 pass through routing and the filter."""

from dataclasses import dataclass
from ipaddress import IPv6Network

from clat.config.schema import Config
from clat.kernel.state import IngressRedirect
from clat.model.facts import Facts
from clat.model.names import Mode, Side, Step
from clat.model.problem import Problem, warning
from clat.topology.mode import ModeChoice
from clat.topology.nat64_route import users_detour
from clat.topology.uplink import Uplink

SHORTCUT_NOT_TAKEN = warning(
    "shortcut-not-taken", Step.TRANSLATOR, Side.LOCAL, "Remove what stands in its way, or turn translator.shortcut off."
)


@dataclass(frozen=True)
class Shortcut:
    redirect: IngressRedirect | None = None
    problem: Problem | None = None  # It says why a shortcut that was asked for is not taken.


def find_shortcut(
    config: Config, facts: Facts, uplink: Uplink, choice: ModeChoice, pref64: IPv6Network | None
) -> Shortcut:
    device = facts.kernel.links.get(config.device)
    if not (config.translator.shortcut and uplink.link and device and pref64):
        return Shortcut()
    if choice.mode is Mode.PREFIX and choice.prefix:
        ours = choice.prefix
    elif choice.mode is Mode.ADDRESS and choice.address:
        ours = IPv6Network(choice.address)
    else:  # Shared mode needs the IPv6 pass, because its NAT happens there.
        return Shortcut()

    # Some packets miss the shortcut, and a stateful firewall would drop them as strays.
    if facts.has_other_firewall and not facts.provided and config.may_track_ipv6:
        text = "no shortcut beside another firewall; if that passes untracked flows, set track_ipv6 = false"
        return Shortcut(problem=SHORTCUT_NOT_TAKEN.saying(text))
    if detour := users_detour(facts.kernel, uplink, pref64):
        text = f"no shortcut while the NAT64 is routed through {detour}"
        return Shortcut(problem=SHORTCUT_NOT_TAKEN.saying(text))
    return Shortcut(IngressRedirect(uplink.link.name, uplink.link.index, device.index, pref64, (ours,)))
