import asyncio
from argparse import ArgumentParser, Namespace

from clat.cli.options import add_config_flags, add_runtime_flag, config_source
from clat.doctor.report import make_report


def add_arguments(parser: ArgumentParser) -> None:
    add_config_flags(parser)
    add_runtime_flag(parser)


def run(arguments: Namespace) -> int:
    print(asyncio.run(make_report(config_source(arguments), arguments.runtime_dir)))
    return 0
