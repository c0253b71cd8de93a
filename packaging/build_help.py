"""Writes the man page and bash completion from the command line's own definition: `build_help.py OUTPUT-FOLDER`."""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path

from clat import __version__
from clat.cli import COMMANDS, build_parser

_ENDING = """\
.SH SIGNALS
SIGTERM stops the agent and leaves no trace. SIGUSR2 stops it and leaves forwarding in place, for a restart.
SIGHUP reloads the configuration.
.SH EXIT STATUS
0 done, 1 it did not work, 2 wrong call or configuration.
.SH FILES
.TP
.I /etc/clat/clat.toml
The configuration. The manual in /usr/share/doc/clat/docs explains every key.
.TP
.IR /run/clat ", " /var/lib/clat
The control socket and the journal; the lease.
"""
_COMPLETION = """\
# bash completion for clat
_clat() {{
    local current=${{COMP_WORDS[COMP_CWORD]}} words
    case ${{COMP_WORDS[COMP_CWORD-1]}} in
    --wan | --lan) words=$(ls /sys/class/net) ;;
    --config | --root | --*-dir) return ;;
{values}
    *) case "${{COMP_WORDS[*]:1:COMP_CWORD-1}}" in
{commands}
        esac ;;
    esac
    mapfile -t COMPREPLY < <(compgen -W "$words" -- "$current")
}}
complete -o default -F _clat clat
"""


def parsers(parser: argparse.ArgumentParser) -> Iterator[argparse.ArgumentParser]:
    yield parser
    for action in parser._actions:
        for child in action.choices.values() if isinstance(action.choices, dict) and not action.option_strings else ():
            yield from parsers(child)


def shown(parser: argparse.ArgumentParser) -> list[argparse.Action]:
    return [action for action in parser._actions if action.help != argparse.SUPPRESS]


def man_page(everything: list[argparse.ArgumentParser]) -> str:
    lines = [f'.TH CLAT 8 "" "clat {__version__}"', ".SH NAME", r"clat \- IPv4 for every device on an IPv6-only line"]
    lines += [".SH SYNOPSIS", ".B clat", '.IR COMMAND " [" OPTION ]...', ".SH COMMANDS"]
    for parser in everything[1:]:
        lines += [f".SS {parser.prog}", str(parser.description)]
        for action in (each for each in shown(parser)[1:] if each.help):
            name = " ".join(filter(None, (*action.option_strings, str(action.metavar or "")))).replace("-", r"\-")
            lines += [".TP", f".B {name}", str(action.help) % vars(action)]
    return "\n".join([*lines, _ENDING])


def completion(everything: list[argparse.ArgumentParser]) -> str:
    values, commands = [], []
    for parser in reversed(everything):
        words: list[str] = []
        for action in shown(parser):
            words += action.option_strings or action.choices or ()
            if action.option_strings and action.choices:
                values.append(f"    {action.option_strings[0]}) words='{' '.join(map(str, action.choices))}' ;;")
        commands.append(f"        \"{parser.prog.removeprefix('clat').strip()}\"*) words='{' '.join(words)}' ;;")
    return _COMPLETION.format(values="\n".join(values), commands="\n".join(commands))


if __name__ == "__main__":
    output, found = Path(sys.argv[1]), list(parsers(build_parser(list(COMMANDS))))
    output.mkdir(parents=True, exist_ok=True)
    (output / "clat.8").write_text(man_page(found))
    (output / "clat").write_text(completion(found))
