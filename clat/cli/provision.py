from argparse import ArgumentParser, Namespace

from clat.cli.options import add_runtime_flag
from clat.control.client import ask


def add_arguments(parser: ArgumentParser) -> None:
    add_runtime_flag(parser)
    parser.add_argument("--pref64", metavar="PREFIX", required=True, help="the NAT64 prefix; none takes it back")
    parser.add_argument("--lifetime", metavar="SECONDS", type=int, help="default: until the agent is stopped")


def run(arguments: Namespace) -> int:
    ask(arguments.runtime_dir, "provision", pref64=arguments.pref64, lifetime=arguments.lifetime)
    return 0
