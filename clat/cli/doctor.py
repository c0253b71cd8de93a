import asyncio
import json
import textwrap
from argparse import ArgumentParser, Namespace
from contextlib import suppress

from clat.cli.options import add_config_flags, add_runtime_flag, config_source, flag
from clat.config import values
from clat.control.status import ask_for_status
from clat.doctor import DEFAULT_TARGET, examine
from clat.errors import ClatError, UsageError, one_line
from clat.kernel.mirror import dump_kernel
from clat.kernel.privileges import require_network_admin
from clat.model.kernel import Interest
from clat.model.names import Side, TranslatorRole
from clat.store.codec import encode

_MARKS = {True: "ok", False: "FAIL", None: "-"}


def add_arguments(parser: ArgumentParser) -> None:
    add_config_flags(parser)
    add_runtime_flag(parser)
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument(
        "--target",
        metavar="IPV4",
        type=flag(values.ipv4_address),
        default=DEFAULT_TARGET,
        help="whom to reach (default: %(default)s)",
    )


def run(arguments: Namespace) -> int:
    config, status = config_source(arguments).read(), None
    require_network_admin("doctor")
    with suppress(ClatError):
        status = ask_for_status(arguments.runtime_dir, timeout=2)
    if (status.role if status else config.role) != TranslatorRole.CLAT:
        raise UsageError("the doctor knows only the clat role's path; for this one see `clat status`")
    checks = asyncio.run(examine(config, dump_kernel(Interest()), status, arguments.target))
    broken = next((check for check in checks if check.ok is False), None)
    problems = status.problems if status else ()
    if arguments.json:
        print(json.dumps(encode({"ok": not broken, "checks": tuple(checks), "problems": problems}), indent=2))
        return 1 if broken else 0
    for check in checks:
        print(f"{_MARKS[check.ok]:<5}{check.name:<12}{one_line(check.detail)}")
    for problem in status.other_problems if status else ():
        print(f"\n{textwrap.fill(one_line(f'The agent reports: {problem.text}. {problem.advice}'), 100)}")
    conclusion = "IPv4 works."
    if broken:
        whose = "the provider's" if broken.side is Side.PROVIDER else "your"
        conclusion = f"The first broken step is {broken.name}, on {whose} side. {broken.advice}"
    print(f"\n{textwrap.fill(one_line(conclusion), 100)}")
    return 1 if broken else 0
