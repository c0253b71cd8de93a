import pytest

from tests.roles.yada.support import REALM1, host


@pytest.mark.parametrize(
    ("settings", "double", "address"),
    [
        ("", "243.1.2.3,192.0.2.1", "f301:203:c000:201::1"),  # Figure 5
        ('yatt_iid = "::464:0:0:5"', "240.0.0.2,10.0.0.1", "f000:2:a00:1:464::5"),
        ('shaft = "240.0.0.0/24"\nyatt_space = "2001:d00::/24"', "240.0.0.9,10.0.0.1", "2001:d09:a00:1::1"),
        ('shaft = "240.0.0.0/24"\nyatt_space = "3fff::/20"', "240.0.0.9,10.0.0.1", "3fff:9:a00:1::1"),
        ('shaft = "240.0.0.0/16"\nyatt_space = "2001:db8::/32"', "240.0.1.9,10.0.0.1", "2001:db8:109:a00:1::1"),
        ('yatt_space = "2001:db8::/32"\nyatt_whole_realm = true', "240.0.0.9,10.0.0.1", "2001:db8:f000:9:a00:1:0:1"),
    ],
)
def test_map_both_ways(clat, settings, double, address):
    result = clat("map", double, address, config=host(REALM1, settings))
    assert [line.split()[:2] for line in result.out.splitlines()] == [[double, address], [address, double]]


def test_a_plain_address_is_in_our_own_realm(clat):
    assert clat("map", "10.0.0.1", config=host(REALM1)).out.split()[1] == "f000:1:a00:1::1"


@pytest.mark.parametrize(
    "address", ["f000:1:a00:1::2", "2001:db8::1", "f000:1:f000:2::1", "f000:1:7f00:1::1", "10.0.0.1,10.0.0.1"]
)
def test_what_has_no_other_form(clat, address):
    result = clat("map", address, config=host(REALM1))
    assert (result.status, result.out.split()[1]) == (1, "-")


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ('role = "yada"', "yada.realm: goes with"),
        (host("10.0.0.1"), "line 3: yada.realm: 10.0.0.1 is outside the shaft"),
        (host(REALM1, 'pool = "241.0.0.0/24"'), "overlaps the shaft"),
        (host(REALM1, 'pool = "10.0.0.0/8"'), "from /16 to /30"),
        (host(REALM1, 'node = "router"'), "needs wan"),
        (host(REALM1, 'inside = "ipv6"\noutside = "ipv6"'), "nothing to translate"),
        (host(REALM1, 'yatt_space = "2001:db8::/80"'), "no room"),
        (host(REALM1, 'yatt_space = "ff00::/8"'), "not unicast"),
    ],
)
def test_a_wrong_setting_is_explained(clat, config, message):
    result = clat("check", config=config)
    assert (result.status, message in result.err) == (2, True), result.err
