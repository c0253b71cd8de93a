import json
import sys
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from contextlib import suppress

from clat.cli.options import add_runtime_flag
from clat.control.client import Message, NoAgent, ask
from clat.control.summary import directions, summary_rows, totals
from clat.errors import one_line


def add_arguments(parser: ArgumentParser) -> None:
    add_runtime_flag(parser)
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument("--watch", action="store_true", help="show it every second, with rates, until Ctrl-C")


def run(arguments: Namespace) -> int:
    status = ask(arguments.runtime_dir, "status")
    if arguments.watch:
        with suppress(KeyboardInterrupt):
            _watch(arguments, status)
        return 0
    print(json.dumps(status, indent=2) if arguments.json else _text(summary_rows(status)))
    return 0 if status["state"] in ("up", "standby") else 1


def _text(rows: Iterable[tuple[str, str]]) -> str:
    return "\n".join(f"{label:<13}{one_line(text)}" for label, text in rows)


def _watch(arguments: Namespace, earlier: Message) -> None:
    then, clear = time.monotonic(), "\x1b[H\x1b[J" if sys.stdout.isatty() else "\n"
    while True:
        time.sleep(1)
        try:
            status, now = ask(arguments.runtime_dir, "status"), time.monotonic()
        except NoAgent as error:  # it may be restarting
            print(error, file=sys.stderr)
            continue
        sent, received = (
            max(0, new - old) / (now - then) for new, old in zip(totals(status), totals(earlier), strict=True)
        )
        if arguments.json:
            print(json.dumps(status | {"rates": {"4to6": sent, "6to4": received}}), flush=True)
        else:
            out, back = directions(status)
            rates = "Rate", f"{sent:,.0f} packets/s {out}, {received:,.0f} packets/s {back}"
            print(clear + _text([*summary_rows(status), rates]), flush=True)
        earlier, then = status, now
