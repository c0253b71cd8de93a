"""A role is a planner and a packet function."""

from collections.abc import Callable
from ipaddress import IPv4Address, IPv6Address, ip_address

from clat.config.schema import Config
from clat.model.facts import Facts
from clat.model.plan import Plan
from clat.services.translator.table import offline_translation
from clat.xlat.config import TranslatorConfig
from clat.xlat.mapping import AddressMap
from clat.xlat.translator import Observer, PacketFunction, Translator
from dnsproxy.wire import Hook

Mapper = Callable[[str], tuple[object, object]]  # an address as written: its other form or None, and the rule


class Role:
    """As the IPv4/IPv6 translators have it. Each role overrides what differs."""

    uses_ebpf = True
    answer_hook: Hook | None = None  # for the DNS proxy

    def plan(self, config: Config, facts: Facts) -> Plan:
        raise NotImplementedError

    def offline(self, config: Config) -> TranslatorConfig:
        return offline_translation(config)

    def packet_function(self, translation: TranslatorConfig, observer: Observer) -> PacketFunction:
        return Translator(translation, observer)

    def pool_usage(self) -> dict[str, int] | None:
        """For a role that hands out addresses."""
        return None

    def mapper(self, config: Config) -> Mapper:
        """It raises ValueError for what is no address."""
        addresses = AddressMap(self.offline(config))

        def look_up(given: str) -> tuple[object, object]:
            address = ip_address(given)
            if address.version == 6:
                rule = addresses.rule_for_ipv6(int(address))
                return rule and IPv4Address(rule.to_ipv4(int(address))), rule or "none"
            if reason := addresses.why_refused(int(address)):
                return None, reason
            rule = addresses.rule_for_ipv4(int(address))
            return rule and IPv6Address(rule.to_ipv6(int(address))), rule or "none"

        return look_up
