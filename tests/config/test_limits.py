"""A small file must not cost much memory or time, and the limits must not refuse a valid one."""

import time
import tomllib
import tracemalloc

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from clat.config import limits
from clat.config.load import load
from clat.config.spreadsheet import read_spreadsheet
from clat.errors import UsageError

DEEP = ".".join(["dns"] * 3000)
EXCESSES = {
    "dotted key": (f"{DEEP} = 1", "16 parts"),
    "quoted parts": (" . ".join(['"="', "'#'"] * 1500) + " = 1", "16 parts"),
    "section": (f"[{DEEP}]", "16 parts"),
    "list of sections": (f"[[{DEEP}]]", "16 parts"),
    "key in an inline table": (f"dns = {{{DEEP} = 1}}", "16 parts"),
    "lists": ("lan = " + "[" * 5000 + "]" * 5000, "16 deep"),
    "inline tables": ("wan = " + "{a.b.c.d.e.f.g.h = " * 200 + "1" + "}" * 200, "16 deep"),
    **{
        f"number {start}": (f"route.table = {start}{'1' * 50_000}", "100 char")
        for start in ("0x", "0o", "0b", "-", "1.")
    },
    "number in a list": (f"lan = [0x{'a_' * 50_000}a]", "100 char"),
    "many tables": ("dns = {" + ",".join(f"k{n}.a.b.c.d.e.f = []" for n in range(4000)) + "}", "20,000 tables"),
    "command": (f'hook = "{"x" * 200_000}"', "100,000 characters"),
}


@pytest.mark.parametrize("name", EXCESSES)
def test_an_excess_is_refused_with_its_line_in_little_memory(name):
    text, limit = EXCESSES[name]
    tracemalloc.start()
    try:
        with pytest.raises(UsageError, match=f"line 3: .*{limit}"):
            load(f'user = """\nclat"""\n{text}\n'.encode(), "", {})
        assert tracemalloc.get_traced_memory()[1] < 3_000_000
    finally:
        tracemalloc.stop()


def test_sections_and_brackets_are_counted(monkeypatch):
    with pytest.raises(UsageError, match="line 20001: more than 20,000 tables"):
        load("".join(f"[s{number}]\n" for number in range(30_000)).encode(), "", {})
    monkeypatch.setattr(limits, "MAX_BRACKETS", 100)
    with pytest.raises(UsageError, match="more than 100 brackets"):
        load(b"lan = [" + b"{}," * 100 + b"]", "", {})


def test_the_largest_value_within_the_limits_can_be_quoted_in_a_message(clat):
    key = ".".join("a" * limits.MAX_KEY_PARTS)
    value = f"{{{key} = " * limits.MAX_NESTING + "0x".ljust(limits.MAX_WORD, "f") + "}" * limits.MAX_NESTING
    result = clat("check", config=f"wan = {value}")
    assert (result.status, "is not text" in result.err) == (2, True)


@pytest.mark.parametrize("section", ["[[eam]]", "[[ eam ]]", '[["eam"]]'])
def test_mappings_do_not_count_as_named_tables(section):
    limits.check_limits(f'{section}\nipv4 = "192.0.2.1"\nipv6 = "2001:db8::1"\n' * (limits.MAX_NAMED_TABLES + 1))


@settings(max_examples=500)
@given(
    st.sampled_from(['"', "'", '"""', "'''"]),
    st.lists(st.sampled_from(['"', "'", "\\\\", '\\"', "\\\n", "\n", "#", "[" * 20, "a." * 20, "1" * 200]), max_size=6),
)
def test_strings_and_comments_end_where_tomllib_ends_them(quote, parts):
    line = f"a = [{quote}{''.join(parts)}{quote}, "
    try:
        assume(len(tomllib.loads(line + "1]")["a"]) == 2)
    except tomllib.TOMLDecodeError:
        assume(False)
    limits.check_limits(f"{line}1] # {DEEP}")
    with pytest.raises(limits.LimitExceeded):
        limits.check_limits(f"{line}{'1' * 200}]")


@pytest.mark.parametrize("row", ["1" * 90_000, "192.0.2.1" + " " * 90_000, "192.0.2.0/" + "9" * 90_000], ids=len)
def test_a_huge_cell_is_refused_quickly(row):
    began = time.process_time()
    with pytest.raises(UsageError, match="row 1"):
        read_spreadsheet(row.encode(), "", ())
    assert time.process_time() - began < 2
