import pytest

ROWS = "192.0.2.1,2001:db8::1\n192.0.2.16/28,2001:db8:c::/124\n"


@pytest.fixture
def look_up(clat, tmp_path):
    def run(saved):
        (tmp_path / "table.csv").write_bytes(saved if isinstance(saved, bytes) else saved.encode())
        return clat("map", "192.0.2.1", "192.0.2.17", config='role = "siit"\neam_file = "table.csv"')

    return run


@pytest.mark.parametrize(
    "saved",
    [
        ROWS,
        f"ipv4,ipv6\n{ROWS}".replace("\n", "\r\n").encode("utf-8-sig"),
        f"IPv4 address,IPv6 address\n{ROWS}".replace(",", "\t").encode("utf-16"),
        f"sep=;\nOur IPv4 and IPv6 servers, 2026;\n;\nIPv4;IPv6\n{ROWS.replace(',', ';')};\n\n",
        'Name,IPv6,IPv4\n"caf\xe9, web"," 2001:DB8::1 ",192.0.2.1\ndb,2001:db8:c::/124,"192.0.2.16/28"'.encode(
            "cp1252"
        ),
        f"Pool 192.0.2.0/24 in 2001:db8::/32\n{ROWS}",
        "IPv4 clients,,IPv6 servers\nName,IPv4,IPv6\nweb,192.0.2.1,2001:db8::1\nRack 2,,\n,192.0.2.17,2001:db8:c::1",
        ROWS.replace("\n", ',02:00:00:00:00:01,10:30:00,"two\nlines"\n'),
        "2001:db8::1;192.0.2.1\n# a note\n2001:db8:c::/124;192.0.2.16/28",
    ],
)
def test_as_a_spreadsheet_saves_it(look_up, saved):
    assert [line.split()[1] for line in look_up(saved).out.splitlines()] == ["2001:db8::1", "2001:db8:c::1"]


@pytest.mark.parametrize("heading", ["", "ipv4,ipv6,direction\n"])
def test_directions(look_up, heading):
    assert look_up(heading + ROWS.replace("124", "124,6to4")).out.splitlines()[1].split()[1] == "-"


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        (f"ipv4,ipv6\n\n{ROWS}192.0.2.300,2001:db8::3", "row 5: ipv4: '192.0.2.300' is not"),
        (f"192.0.2.300,2001:db8::3\n{ROWS}", "row 1: ipv4"),
        (f"{ROWS}192.0.2.3,", "row 3: ipv6 is missing"),
        (f"ipv4,ipv6\n{ROWS}192.0.2.1,2001:db8::3\n192.0.2.9,2001:db8::9", "row 4: 192.0.2.1/32 is mapped twice"),
        (f"old ipv4,new ipv4,ipv6\n{ROWS}", "row 1: two columns could be ipv4"),
        (f'192.0.2.9,2001:db8::9,"old\n{ROWS}', "row 1: a quote is not closed"),
        (f"ipv4,ipv6\n{ROWS}web,mail", "row 4: ipv4"),
        ("hello\nworld", "row 1: neither headings nor mappings"),
        (b"PK\3\4", "save it as CSV"),
    ],
)
def test_a_fault_names_its_row(look_up, saved, message):
    result = look_up(saved)
    assert (result.status, message in result.err) == (2, True), result.err
