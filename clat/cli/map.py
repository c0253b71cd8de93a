from argparse import ArgumentParser, Namespace

from clat.cli.options import add_config_flags, config_source
from clat.errors import UsageError
from clat.roles.choose import role_of


def add_arguments(parser: ArgumentParser) -> None:
    add_config_flags(parser)
    parser.add_argument("addresses", metavar="ADDRESS", nargs="+", help="an IPv4 or IPv6 address")


def run(arguments: Namespace) -> int:
    config = config_source(arguments).read()
    look_up, results = role_of(config).mapper(config), []
    for given in map(str.strip, arguments.addresses):
        try:
            results.append((given, *look_up(given)))
        except ValueError:
            raise UsageError(f"{given!r:.60} is not an address; write it like 192.0.2.1 or 2001:db8::1") from None
    for given, result, rule in results:
        print(given, result or "-", rule)
    return 0 if all(result for _, result, _ in results) else 1
