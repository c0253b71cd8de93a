"""The planner of the gw66 role, which stands before one customer's GW64 (draft-nena-ip4-ip6-mux-00 §2.4)."""

from dataclasses import replace
from ipaddress import IPv6Address, IPv6Network, ip_address

from clat.agent.role import Mapper, Role
from clat.config.schema import Config
from clat.model.facts import Facts
from clat.model.kernel import IpRule, Route
from clat.model.plan import Plan
from clat.roles.config import full
from clat.roles.relay import STEERED_TABLE, link_fault, links_with_routes, relay_plan
from clat.topology.uplink import EVERYWHERE
from clat.xlat.config import MIN_IPV6_MTU, Rewrite, TranslatorConfig
from clat.xlat.rewrite import Rewriter
from clat.xlat.translator import Observer, PacketFunction

_FORMS = {"mapped": 0xFFFF, "compatible": 0}


def _rewrite(config: Config) -> Rewrite:
    start = int(full(config).mux.prefix.network_address) >> 32
    return Rewrite(outer=start | (full(config).mux.cnid or 0), inner=start | _FORMS[full(config).mux.form])


class Gw66(Role):
    def plan(self, config: Config, facts: Facts) -> Plan:
        fault = link_fault(config, facts.kernel, (6,)) if config.lan else "set lan to the link towards the GW64"
        plan, rewrite = relay_plan(config, facts, fault, (6,)), _rewrite(config)
        customer = IPv6Network((rewrite.outer << 32, 96))
        mtu = min((link.ipv6_mtu for link in links_with_routes(facts.kernel, 6)), default=MIN_IPV6_MTU)
        routes = Route(customer, config.device), Route(EVERYWHERE, config.device, table=STEERED_TABLE)
        return replace(
            plan,
            summary=f"customer {full(config).mux.cnid} as {customer}",
            translation=TranslatorConfig(rewrite=rewrite),
            device_mtu=max(MIN_IPV6_MTU, min(mtu, 0xFFFF)),
            routes=plan.routes + (() if fault else routes),
            # By interface and not by source, since the errors of routers on that side need their quotes rewritten too.
            ip_rules=tuple(IpRule(name, STEERED_TABLE) for name in config.lan),
        )

    def offline(self, config: Config) -> TranslatorConfig:
        return TranslatorConfig(rewrite=_rewrite(config))

    def packet_function(self, translation: TranslatorConfig, observer: Observer) -> PacketFunction:
        return Rewriter(translation.rewrite or Rewrite(-1, -1), observer)

    def mapper(self, config: Config) -> Mapper:
        outer, inner = _rewrite(config)

        def look_up(given: str) -> tuple[object, object]:
            address = ip_address(given)
            prefix, host = divmod(int(address), 1 << 32)
            if address.version == 6 and prefix not in (outer, inner):
                return None, "none"
            return IPv6Address((inner if prefix == outer else outer) << 32 | host), f"cnid:{full(config).mux.cnid}"

        return look_up
