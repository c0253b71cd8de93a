import asyncio
from argparse import Namespace

from clat.errors import ClatError, UsageError
from dnsproxy import cli

add_arguments = cli.add_arguments


def run(arguments: Namespace) -> int:
    try:
        asyncio.run(cli.serve(arguments))
    except cli.Refusal as refusal:
        raise (UsageError if refusal.exit_status == UsageError.exit_status else ClatError)(refusal) from None
    return 0
