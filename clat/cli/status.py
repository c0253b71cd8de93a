import json
from argparse import ArgumentParser, Namespace

from clat.cli.options import add_runtime_flag
from clat.control.client import ask
from clat.control.summary import summary_rows
from clat.errors import one_line


def add_arguments(parser: ArgumentParser) -> None:
    add_runtime_flag(parser)
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(arguments: Namespace) -> int:
    status = ask(arguments.runtime_dir, "status")
    if arguments.json:
        print(json.dumps(status, indent=2))
    else:
        print("\n".join(f"{label:<13}{one_line(text)}" for label, text in summary_rows(status)))
    return 0 if status["state"] in ("up", "standby") else 1
