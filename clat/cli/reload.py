from argparse import ArgumentParser, Namespace

from clat.cli.options import add_runtime_flag
from clat.control.client import ask


def add_arguments(parser: ArgumentParser) -> None:
    add_runtime_flag(parser)


def run(arguments: Namespace) -> int:
    ask(arguments.runtime_dir, "reload", timeout=120)  # A large table takes a while.
    return 0
