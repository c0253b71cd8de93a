"""What a role does with packets, as the IPv4/IPv6 translators have it. Each other role overrides what differs."""

from collections.abc import Callable, Mapping
from ipaddress import IPv4Address, IPv6Address, ip_address
from types import MappingProxyType

from clat.agent.role import Role
from clat.config.schema import Config
from clat.roles.drops import DROP_REASONS
from clat.services.translator.table import offline_translation
from clat.xlat.config import TranslatorConfig
from clat.xlat.drops import DropReason
from clat.xlat.mapping import AddressMap
from clat.xlat.translator import Observer, PacketFunction, Translator

# A mapper takes an address as the user wrote it. It returns its other form or None, and the mapping or the reason.
Mapper = Callable[[str], tuple[object, object]]


class BaseRole(Role):
    drop_reasons = DROP_REASONS
    drop_hints: Mapping[DropReason, str] = MappingProxyType({})

    def packet_function(self, translator: TranslatorConfig, observer: Observer) -> PacketFunction:
        return Translator(translator, observer)

    def offline(self, config: Config) -> TranslatorConfig:
        """This is for `clat translate` and `clat map`, which ask neither an interface nor the agent."""
        return offline_translation(config)

    def mapper(self, config: Config) -> Mapper:
        """The mapper raises ValueError for text that is no address."""
        addresses = AddressMap(self.offline(config))

        def look_up(given: str) -> tuple[object, object]:
            address = ip_address(given)
            if address.version == 6:
                mapping = addresses.rule_for_ipv6(int(address))
                return (IPv4Address(mapping.to_ipv4(int(address))), mapping) if mapping else (None, "none")
            if reason := addresses.why_refused(int(address)):
                return None, reason
            mapping = addresses.rule_for_ipv4(int(address))
            return (IPv6Address(mapping.to_ipv6(int(address))), mapping) if mapping else (None, "none")

        return look_up
