import pytest


def eam(*pairs):
    return "".join(f'[[eam]]\nipv4 = "{ipv4}"\nipv6 = "{ipv6}"\n' for ipv4, ipv6 in pairs)


def assert_both_ways(clat, config, table):
    for column in 0, 1:
        result = clat("map", *(row[column] for row in table), config=config)
        assert [line.split()[:2] for line in result.out.splitlines()] == [
            [row[column], row[1 - column]] for row in table
        ]
        assert result.status == 0


@pytest.mark.parametrize(
    ("prefix", "address"),
    [
        ("2001:db8::/32", "2001:db8:c000:221::"),
        ("2001:db8:100::/40", "2001:db8:1c0:2:21::"),
        ("2001:db8:122::/48", "2001:db8:122:c000:2:2100::"),
        ("2001:db8:122:300::/56", "2001:db8:122:3c0:0:221::"),
        ("2001:db8:122:344::/64", "2001:db8:122:344:c0:2:2100:0"),
        ("2001:db8:122:344::/96", "2001:db8:122:344::c000:221"),
        ("64:ff9b::/96", "64:ff9b::c000:221"),
    ],
)
def test_rfc6052_table(clat, prefix, address):
    assert_both_ways(clat, f'pref64 = "{prefix}"', [("192.0.2.33", address)])


def test_rfc6052_suffix_is_ignored(clat):
    assert clat("map", "--pref64", "2001:db8::/32", "2001:db8:c000:221::7").out.split()[1] == "192.0.2.33"


SHARED_RULES = [
    ("192.0.2.1", "2001:db8:aaaa::"),
    ("192.0.2.2/32", "2001:db8:bbbb::b/128"),
    ("192.0.2.16/28", "2001:db8:cccc::/124"),
    ("192.0.2.128/26", "2001:db8:dddd::/64"),
]
SHARED_ROWS = [
    ("192.0.2.1", "2001:db8:aaaa::"),
    ("192.0.2.2", "2001:db8:bbbb::b"),
    ("192.0.2.16", "2001:db8:cccc::"),
    ("192.0.2.24", "2001:db8:cccc::8"),
    ("192.0.2.31", "2001:db8:cccc::f"),
    ("192.0.2.128", "2001:db8:dddd::"),
    ("192.0.2.152", "2001:db8:dddd:0:6000::"),
    ("192.0.2.183", "2001:db8:dddd:0:dc00::"),
    ("192.0.2.191", "2001:db8:dddd:0:fc00::"),
]


def test_rfc7757_table(clat):
    rules = eam(*SHARED_RULES, ("192.0.2.192/29", "2001:db8:eeee:8::/62"), ("192.0.2.224/31", "64:ff9b::/127"))
    rows = [("192.0.2.195", "2001:db8:eeee:9:8000::"), ("192.0.2.225", "64:ff9b::1")]
    rows.append(("192.0.2.248", "64:ff9b::c000:2f8"))
    assert_both_ways(clat, 'pref64 = "64:ff9b::/96"\n' + rules, SHARED_ROWS + rows)


def test_eam_draft_table(clat):
    rules = eam(*SHARED_RULES, ("192.0.2.192/31", "64:ff9b::/127"))
    rows = [("192.0.2.193", "64:ff9b::1"), ("192.0.2.200", "64:ff9b::c000:2c8")]
    assert_both_ways(clat, 'pref64 = "64:ff9b::/96"\n' + rules, SHARED_ROWS + rows)


def test_ivi_has_no_gap(clat):
    assert_both_ways(clat, eam(("0.0.0.0/0", "2001:db8:ff00::/40")), [("192.0.2.33", "2001:db8:ffc0:2:2100::")])


def test_longest_match_wins_and_check_warns(clat):
    config = eam(("192.0.2.0/24", "2001:db8:1::/120"), ("192.0.2.7", "2001:db8:2::7"))
    assert_both_ways(clat, config, [("192.0.2.7", "2001:db8:2::7"), ("192.0.2.8", "2001:db8:1::8")])
    assert "192.0.2.7/32 overlaps 192.0.2.0/24" in clat("check", config=config).err


def test_only_private_hosts_go_into_the_clat_prefix(clat):
    config = 'pref64 = "64:ff9b::/96"\nclat_prefix = "2001:db8:aa::/96"'
    assert_both_ways(clat, config, [("192.168.1.2", "2001:db8:aa::c0a8:102"), ("192.0.0.1", "2001:db8:aa::c000:1")])
    result = clat("map", "2001:db8:aa::808:808", config=config)
    assert (result.status, result.out.split()[1]) == (1, "-")


def test_a_wrong_address_is_a_wrong_call(clat):
    result = clat("map", "192.0.2")
    assert (result.status, result.out) == (2, "")
    assert "is not an address" in result.err
