from argparse import ArgumentParser, Namespace
from ipaddress import IPv4Address, IPv6Address, ip_address

from clat.cli.options import add_config_flags, config_source
from clat.errors import UsageError
from clat.plan.table import offline_translation
from clat.xlat.mapping import AddressMap


def add_arguments(parser: ArgumentParser) -> None:
    add_config_flags(parser)
    parser.add_argument("addresses", metavar="ADDRESS", nargs="+", help="an IPv4 or IPv6 address")


def run(arguments: Namespace) -> int:
    addresses = AddressMap(offline_translation(config_source(arguments).read()))
    results = [(given.strip(), *_look_up(addresses, given.strip())) for given in arguments.addresses]
    for given, result, rule in results:
        print(given, result or "-", rule)
    return 0 if all(result for _, result, _ in results) else 1


def _look_up(addresses: AddressMap, given: str) -> tuple[object, object]:
    try:
        address = ip_address(given)
    except ValueError:
        raise UsageError(f"{given!r:.60} is not an address; write it like 192.0.2.1 or 2001:db8::1") from None
    if address.version == 4:
        if addresses.is_excluded(int(address)):
            return None, "excluded"
        rule = addresses.rule_for_ipv4(int(address))
        return rule and IPv6Address(rule.to_ipv6(int(address))), rule or "none"
    rule = addresses.rule_for_ipv6(int(address))
    return rule and IPv4Address(rule.to_ipv4(int(address))), rule or "none"
