"""What the `describe` functions share. Each turns a message into one line for the debug log."""

from collections.abc import Iterable
from enum import IntEnum

from clat.wire.cursor import Malformed

MAX_LENGTH = 600
_ELLIPSIS = "..."
_INFINITY = 0xFFFFFFFF


def summarize(protocol: str, data: bytes, fields: Iterable[str]) -> str:
    """Joins the fields of the message `data`. `fields` is a generator that may raise Malformed.

    The sender chooses the contents, so the line is cut to MAX_LENGTH and holds only printable ASCII.
    """
    try:
        line = f"{protocol} {', '.join(fields)}"
    except Malformed:
        return f"{protocol} malformed, length {len(data)}"
    if len(line) > MAX_LENGTH:
        line = line[: MAX_LENGTH - len(_ELLIPSIS)] + _ELLIPSIS
    return "".join(character if " " <= character <= "~" else "?" for character in line)


def name_of(codes: type[IntEnum], code: int) -> str:
    try:
        return codes(code).name
    except ValueError:
        return f"unknown({code})"


def seconds(lifetime: int) -> str:
    return "infinity" if lifetime == _INFINITY else f"{lifetime}s"


def spaced(items: Iterable[object]) -> str:
    return " ".join(map(str, items)) or "none"
