from ipaddress import IPv4Address, IPv6Address

from tests.support import GATEWAY, plan


def test_ipv4_upstreams_on_the_lan_or_excluded_stay_off_the_nat64():
    settings = 'exclude = "10.0.0.0/8"\ndns.upstreams = ["192.168.1.2", "10.0.0.53", "198.51.100.53"]'
    dns = plan(config=GATEWAY + settings).dns
    asked = [each.address for each in dns.settings.upstreams]
    assert asked == [IPv4Address("192.168.1.2"), IPv6Address("64:ff9b::198.51.100.53")]
    assert dns.unreachable_upstreams == ("the upstream 10.0.0.53 is IPv4, and `exclude` keeps it off the NAT64",)
