"""Reads explicit mappings from CSV, as a spreadsheet saves it."""

import csv
import io
import re
from collections.abc import Callable, Iterator

from clat.config.mappings import MAX_MAPPINGS, read_mapping, refuse_duplicates
from clat.config.tables import Fault
from clat.config.text import NOT_UTF8, UNDECODABLE, decoded
from clat.errors import UsageError
from clat.xlat.addresses import Eam

Columns = dict[str, int]  # This gives the index of the column for each key of a mapping.

_WORKBOOK_MAGIC = b"PK\3\4", b"\xd0\xcf\x11\xe0"  # These start an .xlsx or .ods file, and an .xls file.
_HEADING_PATTERNS = {"ipv4": r"ip\W?v?4|\bv4", "ipv6": r"ip\W?v?6|\bv6", "direction": "direction"}
_VALUE_PATTERNS = {
    "ipv4": r"\d+\.\d+\.\d+\.\d+(\s*/.*)?",
    "ipv6": r"([0-9a-f:]*::|([0-9a-f]+:){6}).*",  # A MAC address or a time of day must not match.
    "direction": "both|4to6|6to4",
}
# This looks at the first word only, because a title may mention an address further on.
_STARTS_WITH_ADDRESS = re.compile(r"\S{0,45}?(\d\.\d+\.\d+\.\d|::|(:[0-9a-f]+){3})", re.IGNORECASE)
# A further line inside one cell that holds both kinds of address and a delimiter was meant to be a row.
_ROW_INSIDE_CELL = re.compile(r"\n(?=.*\d\.\d+\.\d+\.\d)(?=.*:[0-9a-f]*:).*[,;\t|]", re.IGNORECASE)
_DELIMITER_BESIDE_ADDRESS = re.compile(
    r"""
      [\d./]{7} [ ]*+ "? [ ]*+ (?P<after>[,;\t|])
    | (?P<before>[,;\t|]) [ ]*+ "? [ ]*+ [\d./]{7,}+ [ ]*+ "? $
    """,
    re.MULTILINE | re.VERBOSE,
)


def read_spreadsheet(data: bytes, name: str, earlier: tuple[Eam, ...]) -> tuple[Eam, ...]:
    """Returns the mappings in `earlier`, followed by those of the file."""
    if data.startswith(_WORKBOOK_MAGIC):
        raise UsageError(f"{name} is a workbook; save it as CSV")
    rules = list(earlier)
    row_numbers: list[int] = []
    for number, entry in _entries(decoded(data, name), name):
        if len(rules) >= MAX_MAPPINGS:
            raise _row_error(name, number, f"too many mappings; list at most {MAX_MAPPINGS}")
        try:
            rules.append(read_mapping(entry))
        except Fault as fault:
            raise _row_error(name, number, _explained(fault, entry)) from None
        row_numbers.append(number)
    try:
        refuse_duplicates(rules)
    except Fault as fault:
        index_in_file = int(fault.path[0]) - len(earlier)
        raise _row_error(name, row_numbers[index_in_file], fault.problem) from None
    return tuple(rules)


def _row_error(name: str, number: int, problem: str) -> UsageError:
    return UsageError(f"{name}, row {number}: {problem}")


def _explained(fault: Fault, entry: dict[str, str]) -> str:
    """No reader accepts a byte that could not be decoded, but its own message would not name that cause."""
    for key, cell in entry.items():
        if UNDECODABLE.search(cell):
            return f"{key}: the cell {NOT_UTF8}"
    return f"{fault.path[0]}: {fault.problem}" if fault.path else fault.problem


def _entries(text: str, name: str) -> Iterator[tuple[int, dict[str, str]]]:
    """Yields each row that is meant to be a mapping, with its number. Headings and titles are passed over."""
    columns: Columns = {}
    has_headings = False
    first_title = None
    for number, cells in _rows(text, name):
        try:
            if not any(map(_STARTS_WITH_ADDRESS.match, cells)):
                if headed := _columns_by_heading(cells):
                    columns, has_headings = headed, True
                    continue
                # Above the table any text is a title. Inside it, most text is a mistake that must be reported.
                if not columns or _is_subtitle(cells):
                    first_title = first_title or number
                    continue
            columns = columns or _columns_by_value(cells)
        except ValueError as error:
            raise _row_error(name, number, str(error)) from None
        entry = {key: cells[index] for key, index in columns.items() if index < len(cells) and cells[index]}
        if not has_headings and "direction" not in columns:
            entry["direction"] = _direction_in_any_cell(cells)
        yield number, entry
    if first_title and not columns:
        raise _row_error(
            name, first_title, "neither headings nor mappings follow; write rows like 192.0.2.1,2001:db8::1"
        )


def _rows(text: str, name: str) -> Iterator[tuple[int, list[str]]]:
    """Yields the number and the stripped cells of each row that is neither empty nor a comment."""
    reader = csv.reader(io.StringIO(text), delimiter=_delimiter(text), skipinitialspace=True)
    number = 0
    try:
        for number, row in enumerate(reader, 1):
            cells = [cell.strip() for cell in row]
            if any("\n" in cell and _ROW_INSIDE_CELL.search(cell) for cell in cells):
                raise _row_error(name, number, "a quote is not closed, and swallows the mappings below; close it")
            if any(cells) and not cells[0].startswith("#"):
                yield number, cells
    except csv.Error as error:
        raise UsageError(f"{name}, after row {number}: {error}") from None


def _is_subtitle(cells: list[str]) -> bool:
    """A subtitle, such as "Rack 2", is alone in its row and starts with a letter, which may be of Windows-1252."""
    filled = [cell for cell in cells if cell]
    if len(filled) != 1:
        return False
    return filled[0][0].isalpha() or bool(UNDECODABLE.match(filled[0]))


def _direction_in_any_cell(cells: list[str]) -> str:
    """Without headings, the first row need not show which column holds the direction."""
    return next((cell for cell in cells if cell.lower() in ("4to6", "6to4")), "both")


def _columns_by_heading(cells: list[str]) -> Columns | None:
    """Returns None unless the two families head different columns. A title may name both in one cell."""
    columns = _matching_columns(cells, _HEADING_PATTERNS, re.search)
    if "ipv4" in columns and "ipv6" in columns and columns["ipv4"] != columns["ipv6"]:
        return columns
    return None


def _columns_by_value(cells: list[str]) -> Columns:
    """An address that is not recognized is looked for in its usual column, so that the error can quote it."""
    return {"ipv4": 0, "ipv6": 1} | _matching_columns(cells, _VALUE_PATTERNS, re.fullmatch)


def _matching_columns(cells: list[str], patterns: dict[str, str], match: Callable[[str, str, int], object]) -> Columns:
    columns = {}
    for key, pattern in patterns.items():
        indexes = [index for index, cell in enumerate(cells) if match(pattern, cell, re.IGNORECASE)]
        if len(indexes) > 1:
            raise ValueError(f"two columns could be {key}; give just one that heading")
        if indexes:
            columns[key] = indexes[0]
    return columns


def _delimiter(text: str) -> str:
    """Takes the delimiter from beside the first IPv4 address, since a title may hold other punctuation."""
    found = _DELIMITER_BESIDE_ADDRESS.search(text[:100_000])
    if not found:
        return ","
    return found["after"] or found["before"]
