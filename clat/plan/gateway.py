"""The planner of the clat role."""

from dataclasses import replace
from ipaddress import IPv4Interface

from clat.config.schema import Config
from clat.model.facts import Facts
from clat.model.kernel import Address, Route
from clat.model.plan import Firewall, Plan
from clat.plan.table import OWN_IPV4, prefix_rules, translation
from clat.xlat.addresses import ALL_IPV4


def plan_gateway(config: Config, facts: Facts) -> Plan:
    uplink = facts.kernel.links.get(config.wan or "")
    sysctls = [("ipv4/ip_forward", 1), ("ipv6/conf/all/forwarding", 1)]
    if uplink and uplink.accept_ra:
        sysctls.insert(0, (f"ipv6/conf/{uplink.name}/accept_ra", 2))
    sysctls.append((f"ipv4/conf/{config.device}/rp_filter", 2))
    untracked = (config.clat_prefix,) if config.clat_prefix and config.translator.fragment_header else ()
    plan = Plan(wan=config.wan, firewall=Firewall(config.device, untracked), sysctls=tuple(sysctls))
    if not uplink or not uplink.carrier:
        return replace(plan, reason="the uplink is down")
    if not config.fixed_pref64 or not config.clat_prefix:
        return replace(plan, reason="pref64 and clat_prefix are not both set")
    subnets = [address.network for address in facts.kernel.ipv4_on(*config.lan)]
    mtu = config.translator.ipv6_mtu or uplink.ipv6_mtu
    rules = prefix_rules(config.clat_prefix, subnets)
    return replace(
        plan,
        state="up",
        mode="prefix",
        clat_prefix=config.clat_prefix,
        ipv4_mtu=mtu - 28,
        translation=translation(config, config.fixed_pref64, rules, mtu, facts.path_mtu),
        device_mtu=mtu,
        addresses=(Address(config.device, IPv4Interface(OWN_IPV4)),),
        routes=(Route(config.clat_prefix, config.device), Route(ALL_IPV4, config.device, 2048, mtu=mtu - 28)),
    )
