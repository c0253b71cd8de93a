"""From the file's bytes and the flags to a Config."""

import re
import tomllib
from collections.abc import Mapping

from clat.config.schema import Config
from clat.config.tables import Fault, KeyPath, table_of
from clat.config.text import decoded
from clat.errors import UsageError

DEFAULT_PATH = "/etc/clat/clat.toml"
MAX_BYTES = 16_000_000
_HEADING = re.compile(r"\s*(\[\[?)\s*([\w.]+)\s*\]")
_KEY = re.compile(r"""\s*["']?([^\s="'#]+)["']?\s*=""")


def load(data: bytes, name: str, flags: Mapping[str, object], schema: type[Config] = Config) -> Config:
    if len(data) > MAX_BYTES:
        raise UsageError(f"{name} is larger than {MAX_BYTES // 1_000_000} MB; is it the right file?")
    text = decoded(data)
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise UsageError(f"{name} is not valid TOML: {error}; {_hint(str(error), text)}") from None
    try:
        config: Config = table_of(schema)(table | dict(flags))
    except Fault as fault:
        if fault.path[0] in flags:
            raise UsageError(f"--{str(fault.path[0]).replace('_', '-')}: {fault.problem}") from None
        key = ".".join(part[:40] for part in fault.path if isinstance(part, str))
        line = _line_of(fault.path, text)
        raise UsageError(f"{name}{f', line {line}' if line else ''}: {key}: {fault.problem}") from None
    return config


def _hint(error: str, text: str) -> str:
    found = re.search(r"at line (\d+)", error)
    line = text.rstrip("\n").split("\n")[: int(found[1]) if found else None][-1]
    if re.search("[\u2018-\u201f]", line):
        return 'use straight quotes, like "this"'
    if "overwrite" in error or "twice" in error:
        return "give each key and section once"
    return "put text in quotes, and write switches as true or false" if "=" in line else "write it like key = value"


def _line_of(path: KeyPath, text: str) -> int | None:
    """The line of the longest part of `path` that the file spells out; tomllib keeps no positions."""
    section: KeyPath = ()
    entries: dict[str, int] = {}
    best, best_line = 0, None
    for number, line in enumerate(text.split("\n"), 1):
        if heading := _HEADING.match(line):
            here = section = tuple(heading[2].split("."))
            if heading[1] == "[[":
                entries[heading[2]] = entries.get(heading[2], -1) + 1
                here = section = (*section, entries[heading[2]])
        elif key := _KEY.match(line):
            here = (*section, *key[1].split("."))
        else:
            continue
        depth = min(len(here), len(path))
        if depth > best and here[:depth] == path[:depth]:
            best, best_line = depth, number
    return best_line
