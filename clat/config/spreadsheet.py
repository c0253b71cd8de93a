"""Explicit mappings from CSV, as a spreadsheet saves it."""

import csv
import io
import re
from collections.abc import Iterator

from clat.config.mappings import MAX_MAPPINGS, read_mapping, refuse_duplicates
from clat.config.tables import Fault
from clat.config.text import decoded
from clat.errors import UsageError
from clat.xlat.addresses import Eam

_HEADINGS = {"ipv4": r"ip\W?v?4|\bv4", "ipv6": r"ip\W?v?6|\bv6", "direction": "direction"}
_LOOKS = {
    "ipv4": r"\d+\.\d+\.\d+\.\d+(\s*/.*)?",
    "ipv6": r"([0-9a-f:]*::|([0-9a-f]+:){6}).*",  # no MAC address or time of day
    "direction": "both|4to6|6to4",
}
_IS_DATA = re.compile(r"\S{0,45}?(\d\.\d+\.\d+\.\d|::|(:[0-9a-f]+){3})", re.IGNORECASE)  # in a cell's first word
_SWALLOWED = re.compile(r"\n(?=.*\d\.\d+\.\d+\.\d)(?=.*:[0-9a-f]*:).*[,;\t|]", re.IGNORECASE)


def read_spreadsheet(data: bytes, name: str, earlier: tuple[Eam, ...]) -> tuple[Eam, ...]:
    """`earlier` and the file's mappings. Columns are known by their headings, or else by what they hold."""
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise UsageError(f"{name} is a workbook; save it as CSV")
    rules, numbers, number = list(earlier), [], 0
    try:
        for number, entry in _entries(decoded(data), name):
            rules.append(read_mapping(entry))
            numbers.append(number)
        if len(rules) > MAX_MAPPINGS:
            raise Fault((), f"too many mappings; list at most {MAX_MAPPINGS}")
        refuse_duplicates(rules)
    except Fault as fault:
        where = fault.path[0] if fault.path else None
        number = numbers[where - len(earlier)] if isinstance(where, int) else number
        raise UsageError(
            f"{name}, row {number}: {f'{where}: ' if isinstance(where, str) else ''}{fault.problem}"
        ) from None
    return tuple(rules)


def _entries(text: str, name: str) -> Iterator[tuple[int, dict[str, str]]]:
    columns: dict[str, int] = {}
    rows, number, title = csv.reader(io.StringIO(text), delimiter=_delimiter(text), skipinitialspace=True), 0, 0
    try:
        for number, row in enumerate(rows, 1):
            cells = [cell.strip() for cell in row]
            if any("\n" in cell and _SWALLOWED.search(cell) for cell in cells):
                raise ValueError("a quote is not closed, and swallows the mappings below; close it")
            if not any(cells) or cells[0].startswith("#"):
                continue
            if not any(map(_IS_DATA.match, cells)):
                found = _columns(cells, _HEADINGS, whole=False)
                if found.keys() >= {"ipv4", "ipv6"} and found["ipv4"] != found["ipv6"]:
                    columns = found
                    continue
                if not columns or (sum(map(bool, cells)) == 1 and "".join(cells)[0].isalpha()):
                    title = title or number
                    continue
            columns = columns or {"ipv4": 0, "ipv6": 1, "direction": -1} | _columns(cells, _LOOKS, whole=True)
            entry = {key: cells[at] for key, at in columns.items() if 0 <= at < len(cells) and cells[at]}
            if columns.get("direction") == -1:  # without headings, any cell may hold it
                entry["direction"] = next((cell for cell in cells if cell.lower() in ("4to6", "6to4")), "both")
            yield number, entry
    except csv.Error as error:
        raise UsageError(f"{name}, after row {number}: {error}") from None
    except ValueError as error:
        raise UsageError(f"{name}, row {number}: {error}") from None
    if title and not columns:
        hint = "write rows like 192.0.2.1,2001:db8::1"
        raise UsageError(f"{name}, row {title}: neither headings nor mappings follow; {hint}")


def _columns(cells: list[str], patterns: dict[str, str], whole: bool) -> dict[str, int]:
    match = re.fullmatch if whole else re.search
    found = {
        key: [at for at, cell in enumerate(cells) if match(pattern, cell, re.IGNORECASE)]
        for key, pattern in patterns.items()
    }
    if crowded := [key for key, places in found.items() if len(places) > 1]:
        raise ValueError(f"two columns could be {crowded[0]}; give just one that heading")
    return {key: places[0] for key, places in found.items() if places}


def _delimiter(text: str) -> str:
    """What follows or precedes the first address."""
    found = re.search(r"""[\d./]{7,} *"? *([,;\t|])|([,;\t|]) *"? *[\d./]{7,} *"?$""", text[:100_000], re.MULTILINE)
    return found[1] or found[2] if found else ","
