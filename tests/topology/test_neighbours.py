"""What is planned beside VPNs and containers."""

from ipaddress import IPv4Address, ip_network

import pytest

from clat.model.kernel import OUR_TABLE, Baseline, IpRule, Link, Route, RouteQuery
from clat.topology.vpn import ANY_PUBLIC_IPV4
from tests.support import DEFAULT, address, settled, timed

DELEGATION, PREF64 = timed("2001:db8:aa00::/56"), ip_network("64:ff9b::/96")
TUN, SECOND_UPLINK = Link("tun0", 9, kind="tun"), Link("wan2", 10)


def theirs(destination, interface="tun0", **more):
    return Route(ip_network(destination), interface, protocol=3, **more)


def beside(*routes, rules=(), **more):
    return settled(DELEGATION, routes=[DEFAULT, *routes], links=[TUN, SECOND_UPLINK], ip_rules=rules, **more)


def way_to_nat64(result):
    """Returns the routes in our table, if a rule sends translated packets there."""
    if not any(rule.interface == "clat" and rule.destination == PREF64 for rule in result.kernel.ip_rules):
        return None
    routes = (route for route in result.kernel.routes if route.table == OUR_TABLE)
    return [(str(route.destination), route.interface) for route in routes if route.destination.subnet_of(PREF64)]


def test_there_is_no_rule_until_something_could_interfere():
    assert beside(theirs("2000::/3"), rules=(IpRule(None, 7, version=4, priority=100),)).kernel.ip_rules == ()
    assert way_to_nat64(beside(theirs("::/1"))) == [("64:ff9b::/96", "wan")]


@pytest.mark.parametrize(("their_priority", "ours"), [(32765, 464), (464, 463), (1, 0), (0, 0)])
def test_our_rules_come_first(their_priority, ours):
    rules = beside(rules=(IpRule(None, 51820, priority=their_priority),)).kernel.ip_rules
    assert {(rule.interface, rule.priority) for rule in rules} == {("clat", ours), (None, ours)}


@pytest.mark.parametrize(
    ("route", "is_obeyed"),
    [
        (theirs("64:ff9b::/96"), True),
        (theirs("64:ff9b::/96", table=100), True),
        (theirs("64:ff9b::/32", "wan2"), True),
        (theirs("64:ff9b::/32"), False),
        (theirs("::/1", "wan2"), False),
    ],
)
def test_only_a_route_that_is_meant_for_the_nat64_takes_it_off_the_uplink(route, is_obeyed):
    result = beside(route, rules=(IpRule(None, 100, priority=1000),))
    assert way_to_nat64(result) == (None if is_obeyed else [("64:ff9b::/96", "wan")])


def test_a_part_of_the_prefix_is_left_to_its_own_route():
    result = beside(theirs("::/1"), theirs("64:ff9b::a00:0/104"))
    assert way_to_nat64(result) == [("64:ff9b::/96", "wan"), ("64:ff9b::a00:0/104", None)]


def test_a_lan_whose_ipv4_is_tunnelled_loses_the_nat64_and_gets_the_vpns_resolver():
    resolver = IPv4Address("10.64.0.1")
    queries = RouteQuery(ANY_PUBLIC_IPV4, IPv4Address("192.168.1.2"), "lan"), RouteQuery(resolver)

    def outcome(ipv4_leaves_by):
        result = beside(answers=dict(zip(queries, (ipv4_leaves_by, "tun0"), strict=True)), system_resolvers=(resolver,))
        told_of_nat64 = [each.interface.name for each in result.lan.advertisements if each.pref64]
        return told_of_nat64, [upstream.address for upstream in result.dns.settings.upstreams]

    assert outcome("clat") == (["lan", "guest"], [])
    assert outcome("tun0") == (["guest"], [resolver])


@pytest.mark.parametrize(
    ("link", "text", "staying"),
    [
        (Link("docker0", 20, kind="bridge"), "172.17.0.1/16", {"ipv4/ip_forward"}),
        (Link("docker0", 20, kind="bridge"), "fd00:d::1/64", {"ipv6/conf/all/forwarding", "ipv6/conf/wan/accept_ra"}),
        (Link("docker0", 20, kind="bridge"), "fe80::1/64", set()),
        (Link("older", 8, kind="bridge"), "fd00:d::1/64", set()),
        (Link("usb0", 20), "fd00:d::1/64", set()),
    ],
)
def test_forwarding_stays_only_for_the_family_that_containers_use(link, text, staying):
    addresses = [address("wan", "2001:db8:1::2/64"), address(link.name, text)]
    result = settled(DELEGATION, links=[link], addresses=addresses, baseline=Baseline(last_ifindex=10))
    assert {sysctl.name for sysctl in result.kernel.sysctls if sysctl.stays} == staying
