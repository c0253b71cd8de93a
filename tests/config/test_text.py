"""A byte that cannot be decoded matters only where it is used."""

import json
from encodings import normalize_encoding

import pytest

from clat.config.load import load
from clat.config.spreadsheet import read_spreadsheet
from clat.config.text import ENCODINGS
from clat.errors import UsageError

UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"]
HOOK = 'hook = "/opt/caf\xe9/run"\n'
ROW = "192.0.2.1,2001:db8::1"


@pytest.mark.parametrize("encoding", UNICODE)
def test_every_unicode_encoding_loads_with_a_codec_that_start_up_imports(encoding):
    data = HOOK.encode(encoding)
    assert load(data, "", {}).hook == ("/opt/caf\xe9/run",)
    assert normalize_encoding(json.detect_encoding(data)) in ENCODINGS


@pytest.mark.parametrize("start", [b"", b"\xef\xbb\xbf"])
def test_a_stray_byte_in_a_comment_leaves_the_values_alone(start):
    data = start + b"# it's \x93gr\xfcn\x94 \x81\n" + HOOK.encode() + b'wan = "eth0" # "\xe9"\n'
    assert load(data, "", {}).hook == ("/opt/caf\xe9/run",)


@pytest.mark.parametrize(
    ("data", "line", "advice"),
    [
        (b'# \xe9\nhook = "/opt/caf\xe9"', 2, "as UTF-8"),
        (b"hook = [\n'run', # \xe9\n'#caf\xe9',\n]", 3, "as UTF-8"),
        (b'user = """\n\ncaf\xe9"""', 3, "as UTF-8"),
        (b'\n"caf\xe9" = 1', 2, "as UTF-8"),
        (b"\ncaf\xe9 = 1", 2, "as UTF-8"),
        (b"\nwan = \x93eth0\x94", 2, "straight quotes"),
        *((f"\r\n{HOOK}".encode(name)[:-1], 2, "cut off") for name in UNICODE[2:]),
        (f"\n# \ud800\n{HOOK}".encode("utf-16-be", "surrogatepass"), 2, "damaged"),
    ],
)
def test_what_cannot_be_decoded_is_refused_with_its_line(clat, data, line, advice):
    result = clat("check", config=data)
    assert (result.status, f"line {line}" in result.err, advice in result.err) == (2, True, True), result.err


def test_the_no_break_space_of_windows_1252_is_a_space():
    assert load(b'wan\xa0=\xa0"eth0"', "", {}).wan == "eth0"
    assert len(read_spreadsheet(b"192.0.2.1\xa0,\xa02001:db8::1", "", ())) == 1


def test_windows_1252_may_stand_in_titles_headings_and_unused_columns():
    table = f"\xdcbersicht\nIPv4 priv\xe9e,IPv6,Ger\xe4t\n\xc9tage 2,,\n{ROW},K\xfcche\n"
    assert read_spreadsheet(table.encode("cp1252"), "", ()) == read_spreadsheet(ROW.encode(), "", ())


def test_a_cell_that_cannot_be_decoded_is_refused_with_its_row():
    with pytest.raises(UsageError, match=r"row 2: ipv6: .* as UTF-8"):
        read_spreadsheet(f"{ROW}\n192.0.2.2,2001:db8::caf\xe9".encode("cp1252"), "", ())
