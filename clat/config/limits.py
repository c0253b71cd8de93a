"""Refuses TOML that would cost far more to parse than its size suggests.

tomllib has no limits of its own. It needs quadratic memory for a dotted key, about a kilobyte for each named table,
and a stack frame for each level of nesting. It also accepts integers that are too long for Python to print. So the
text is checked before it is parsed, with limits that no valid configuration comes near.
"""

import re
from itertools import chain

from clat.config.text import UNDECODABLE

MAX_KEY_PARTS = 16
MAX_NESTING = 16
MAX_WORD = 100  # This is the length of a number, or of a key without quotes.
MAX_NAMED_TABLES = 20_000
MAX_BRACKETS = 1_100_000  # Each of the 500,000 mappings may open two, as in [[ eam ]].

# The closing quotes are optional and nothing backtracks, so that the time is linear for broken text too.
_STRING_OR_COMMENT = re.compile(
    r"""
      \# [^\n]*+
    | "{3} (?: [^"\\]++ | \\[\s\S]? | "(?!"") )*+ "{0,5}
    | " (?: [^"\\\n]++ | \\.? )*+ "?
    | '{3} [\s\S]*? (?: '{3,5} | \Z )
    | ' [^'\n]*+ '?
    """,
    re.VERBOSE,
)
_LONG_KEY = re.compile(rf"\.(?:[^.=,\n]*+\.){{{MAX_KEY_PARTS - 1}}}")
_LONG_WORD = re.compile(rf"(?<![\w-])[\w-]{{{MAX_WORD + 1}}}")
_BRACKET = re.compile(r"[\[\]{}]")
_DOT_OR_CONTAINER_VALUE = re.compile(r"\.|=[ \t]*+[\[{]")
_SECTION = re.compile(r"^[ \t]*+\[(?!\[[ \t]*+eam[ \t]*+\]\])", re.MULTILINE)


class LimitExceeded(Exception):
    def __init__(self, problem: str, found: re.Match[str]) -> None:
        self.problem, self.line = problem, _line_of(found)


def check_limits(text: str) -> None:
    """Raises LimitExceeded. What strings and comments hold does not count."""
    structure = _STRING_OR_COMMENT.sub(_placeholder, text)
    # A large file consists of these sections, which cost tomllib little. Leaving them out halves the time here.
    structure = structure.replace("\n[[eam]]\n", "\n\n")
    if found := _LONG_KEY.search(structure):
        raise LimitExceeded(f"a key has more than {MAX_KEY_PARTS} parts; if it is text, put it in quotes", found)
    if found := _LONG_WORD.search(structure):
        raise LimitExceeded(f"a number or key is longer than {MAX_WORD} characters; put text in quotes", found)
    _check_brackets(structure)
    _check_named_tables(structure)


def undecodable_line(text: str) -> int | None:
    """Returns the first line of valid TOML on which a key or a value holds a byte that could not be decoded."""
    if not UNDECODABLE.search(text):
        return None
    for token in _STRING_OR_COMMENT.finditer(text):
        if not token[0].startswith("#") and (found := UNDECODABLE.search(text, *token.span())):
            return _line_of(found)
    return None


def _placeholder(token: re.Match[str]) -> str:
    """Stands for a string or a comment. The line ends are kept, so that line numbers stay right."""
    if token[0] in ('"eam"', "'eam'"):  # TOML allows quotes around the name of a section.
        return "eam"
    return '"' + "\n" * token[0].count("\n")


def _check_brackets(structure: str) -> None:
    depth = opened = 0
    for bracket in _BRACKET.finditer(structure):
        if bracket[0] in "]}":
            depth -= 1
            continue
        depth += 1
        opened += 1
        if depth > MAX_NESTING:
            raise LimitExceeded(f"brackets are nested more than {MAX_NESTING} deep; close them", bracket)
        if opened > MAX_BRACKETS:
            raise LimitExceeded(f"more than {MAX_BRACKETS:,} brackets are opened; is it the right file?", bracket)


def _check_named_tables(structure: str) -> None:
    """A section, a dot in a key and a value in brackets each name a table or a list. All [[eam]] share one name."""
    names = chain(_SECTION.finditer(structure), _DOT_OR_CONTAINER_VALUE.finditer(structure))
    for count, found in enumerate(names, 1):
        if count > MAX_NAMED_TABLES:
            raise LimitExceeded(f"more than {MAX_NAMED_TABLES:,} tables and lists are named; is text in quotes?", found)


def _line_of(found: re.Match[str]) -> int:
    return found.string.count("\n", 0, found.start()) + 1
