import asyncio
from argparse import ArgumentParser, Namespace

from clat.agent import startup
from clat.agent.agent import Agent
from clat.agent.engine import Engine
from clat.agent.memory import Memory
from clat.cli.options import add_config_flags, add_runtime_flag, config_source
from clat.linux.privileges import require_network_admin
from clat.store.files import Directory


def add_arguments(parser: ArgumentParser) -> None:
    add_config_flags(parser)
    add_runtime_flag(parser)
    parser.add_argument(
        "--state-dir", metavar="DIR", default="/var/lib/clat", help="what must survive a reboot (default: %(default)s)"
    )


def run(arguments: Namespace) -> int:
    config = config_source(arguments).read()
    require_network_admin("run")
    kernel = startup.look_at_kernel()
    startup.check_interfaces(config, kernel)
    startup.check_host(config, kernel)
    runtime = Directory(arguments.runtime_dir)
    runtime.lock()
    engine = Engine(config)
    asyncio.run(Agent(config, runtime, Memory(runtime, Directory(arguments.state_dir, optional=True)), engine).run())
    return 0
