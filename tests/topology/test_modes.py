from dataclasses import replace
from ipaddress import IPv6Address, ip_network

import pytest
from scapy.utils import checksum

from clat.model.kernel import Link, Route
from tests.support import DEFAULT, GATEWAY, address, lan_addresses, settled, timed


def test_auto_takes_the_best_that_works():
    delegation, ways = timed("2001:db8:aa00::/56"), ["2001:db8:aa00::/56", "2001:db8:1::/64"]
    assert [settled(delegation, blocked=ways[:count]).status.mode for count in range(3)] == [
        "prefix",
        "address",
        "shared",
    ]
    assert (
        "does not route 2001:db8:aa00::/56; the provider carries only"
        in settled(delegation, blocked=ways).status.mode_reason
    )


def test_a_mode_that_is_set_is_not_probed():
    assert settled(config=GATEWAY + 'mode = "address"', blocked=["::/0"]).status.mode == "address"
    assert settled(config=GATEWAY + 'mode = "prefix"').status.reason == "no prefix is delegated on wan"


def test_the_address_is_neutral_and_from_the_best_prefix():
    own = [
        address("wan", "fd00::2/64"),
        address("wan", "2001:db8:1::2/64", deprecated=True),
        address("wan", "2001:db8:2::2/64"),
    ]
    chosen = settled(addresses=own).status.clat_address
    assert chosen in ip_network("2001:db8:2::/64")
    assert checksum(chosen.packed + IPv6Address("64:ff9b::").packed) == checksum(bytes((192, 0, 0, 1)))
    assert settled(addresses=own, secret=b"other").status.clat_address != chosen


def test_a_lone_global_address_is_shared_though_there_is_a_unique_local_prefix():
    own = [address("wan", "fd00::2/64"), address("wan", "2001:db8:1::2/128")]
    assert (settled(addresses=own).status.mode, str(settled(addresses=own).status.clat_address)) == (
        "shared",
        "2001:db8:1::2",
    )
    assert "rules out" in settled(addresses=own, config=GATEWAY + "translator.fragment_header = true").status.reason


def test_a_single_64_serves_both():
    result = settled(timed("2001:db8:aa00::/64"))
    assert (result.status.mode, result.kernel.proxies[0].interface, lan_addresses(result)) == (
        "address",
        "lan",
        [("lan", "2001:db8:aa00::1")],
    )
    assert result.status.clat_address in ip_network("2001:db8:aa00::/64")


def ipv4_default(interface, metric=100, **more):
    return Route(ip_network("0.0.0.0/0"), interface, metric, protocol=more.pop("protocol", 16), **more)


def with_ipv4(route, text, config=GATEWAY, more_routes=()):
    own = [address("wan", "2001:db8:1::2/64"), address(route.interface, text)]
    return settled(
        routes=[DEFAULT, route, *more_routes], addresses=own, links=[Link("tun0", 9, kind="tun")], config=config
    )


@pytest.mark.parametrize(
    ("route", "text", "state"),
    [
        (ipv4_default("wan"), "100.64.0.2/24", "standby"),
        (ipv4_default("wan"), "169.254.3.4/16", "up"),
        (ipv4_default("tun0"), "10.8.0.2/24", "up"),
        (ipv4_default("tun0"), "192.0.0.4/32", "standby"),
        (ipv4_default("clat", protocol=46), "192.0.0.1/32", "up"),
    ],
)
def test_what_counts_as_native_ipv4(route, text, state):
    assert with_ipv4(route, text).status.state == state


def defaults(result):
    return [
        (str(r.destination), r.metric)
        for r in result.kernel.routes
        if r.destination.version == 4 and r.destination.prefixlen < 2
    ]


def test_ignore_beats_a_dead_route_but_never_a_vpn():
    ignore, vpn = GATEWAY + 'native_ipv4 = "ignore"', ipv4_default("tun0", 0, table=51820)
    assert defaults(with_ipv4(ipv4_default("wan"), "10.0.0.2/8", ignore)) == [("0.0.0.0/0", 99)]
    assert defaults(with_ipv4(ipv4_default("wan", 0), "10.0.0.2/8", ignore)) == [
        ("0.0.0.0/1", 2048),
        ("128.0.0.0/1", 2048),
    ]
    assert defaults(with_ipv4(ipv4_default("wan", 0), "10.0.0.2/8", ignore, [vpn])) == [("0.0.0.0/0", 2048)]
    assert defaults(with_ipv4(ipv4_default("tun0", 5000), "10.8.0.2/24")) == [("0.0.0.0/0", 5001)]


def test_a_vpn_is_not_taken_for_the_uplink():
    routes = [replace(DEFAULT, interface="tun0", metric=1), DEFAULT]
    assert settled(config="", routes=routes, links=[Link("tun0", 9, kind="tun")]).status.wan == "wan"
