import asyncio
import os
from argparse import ArgumentParser, Namespace
from contextlib import suppress

from clat.agent import startup
from clat.cli.options import add_runtime_flag
from clat.control.client import SOCKET_NAME
from clat.kernel.mirror import dump_links
from clat.kernel.privileges import require_network_admin
from clat.kernel.reconciler import Reconciler
from clat.store.files import Directory
from clat.store.journal import open_journal


def add_arguments(parser: ArgumentParser) -> None:
    add_runtime_flag(parser)


def run(arguments: Namespace) -> int:
    require_network_admin("cleanup")
    startup.refuse_second_agent(dump_links())
    existed = os.path.isdir(arguments.runtime_dir)
    runtime = Directory(arguments.runtime_dir)
    runtime.lock()
    asyncio.run(_clean(runtime))
    runtime.remove(SOCKET_NAME)
    if not existed:
        with suppress(OSError):
            os.rmdir(runtime.path)
    return 0


async def _clean(runtime: Directory) -> None:
    reconciler = Reconciler(open_journal(runtime), changed=lambda: None)
    try:
        await reconciler.remove_everything()
    finally:
        await reconciler.close()
