import pytest
from scapy.layers.inet import ICMP, UDP, IPOption_LSRR, IPOption_RR, IPOption_SSRR
from scapy.layers.inet6 import (
    ICMPv6EchoRequest,
    IPv6ExtHdrDestOpt,
    IPv6ExtHdrFragment,
    IPv6ExtHdrHopByHop,
    IPv6ExtHdrRouting,
)

from tests.xlat.support import DATAGRAM, FAR4, FAR6, NEAR4, NEAR6, TABLE, Box, ipv4, ipv6


def test_ipv4_header():
    result = Box().one(ipv4(tos=0xBB, ttl=9) / DATAGRAM)
    assert (result.src, result.dst, result.tc, result.fl, result.hlim, result.nh) == (NEAR6, FAR6, 0xBB, 0, 8, 17)


def test_ipv6_header():
    result = Box().one(ipv6(tc=0xBB, fl=5, hlim=9) / DATAGRAM)
    assert (result.src, result.dst, result.tos, result.ttl, result.proto) == (FAR4, NEAR4, 0xBB, 8, 17)


def test_dscp_can_be_set_and_ecn_still_passes():
    assert Box(dscp=1).one(ipv4(tos=0xBB) / DATAGRAM).tc == Box(dscp=1).one(ipv6(tc=0xBB) / DATAGRAM).tos == 0x07


@pytest.mark.parametrize(("size", "df"), [(1260, False), (1261, True)])
def test_df_is_set_above_1260(size, df):
    assert df == Box().one(ipv6() / UDP() / bytes(size - 28)).flags.DF


def test_identifications_differ():
    assert len({result.id for result in Box().send(*[ipv6() / DATAGRAM] * 20)}) > 15


def test_options_are_left_out():
    spent = IPOption_LSRR(routers=["192.0.2.9"], pointer=8)
    assert Box().one(ipv4(options=[IPOption_RR(), spent], proto=50) / b"data").load == b"data"


def test_extension_headers_are_skipped():
    result = Box().one(ipv6() / IPv6ExtHdrHopByHop() / IPv6ExtHdrDestOpt() / IPv6ExtHdrRouting(segleft=0) / DATAGRAM)
    assert (result.proto, result.len) == (17, 36)


@pytest.mark.parametrize("option", [IPOption_LSRR, IPOption_SSRR])
def test_a_source_route_fails(option):
    assert Box().refuses(ipv4(options=[option(routers=["192.0.2.9"])]) / DATAGRAM, "source-route") == (3, 5)


def test_segments_left_is_pointed_at():
    answer = Box().one(ipv6() / IPv6ExtHdrHopByHop() / IPv6ExtHdrRouting(addresses=["2001:db8::9"]) / DATAGRAM)
    assert (answer.type, answer.code, answer.ptr) == (4, 0, 51)


@pytest.mark.parametrize("protocol", [47, 50, 51, 132, 253])
def test_other_protocols_pass_unchanged(protocol):
    data = bytes(range(40))
    assert bytes(Box().one(ipv4(proto=protocol) / data))[40:] == bytes(Box().one(ipv6(nh=protocol) / data))[20:] == data


def test_a_udp_checksum_of_zero_is_sent_as_ffff():
    padding = Box().one(ipv4() / UDP() / bytes(2)).chksum.to_bytes(2)
    assert Box().one(ipv4() / UDP() / padding).chksum == 0xFFFF
    assert Box().one(ipv4() / UDP(chksum=0) / padding).chksum == 0xFFFF


def test_a_missing_udp_checksum_is_computed_or_dropped():
    packet = ipv4() / UDP(chksum=0) / b"odd"
    assert Box().one(packet).chksum
    assert Box(zero_udp_checksum="drop").refuses(packet, "zero-checksum") == (3, 13)


@pytest.mark.parametrize(
    ("packet", "reason", "answer"),
    [
        (b"", "not-ip", None),
        (bytes(ipv4() / DATAGRAM)[:-1], "truncated", None),
        (ipv4(proto=6) / bytes(19), "truncated", None),
        (ipv4(ihl=4) / DATAGRAM, "malformed", None),
        (ipv4(frag=8190) / bytes(100), "protocol-not-translatable", None),
        (ipv4(frag=8190, proto=6) / bytes(100), "malformed", None),
        (ipv4() / UDP(chksum=0, len=99), "malformed", None),
        (ipv4(chksum=1) / DATAGRAM, "bad-checksum", None),
        *((ipv4(src=source) / DATAGRAM, "illegal-source", None) for source in ("0.0.0.0", "127.0.0.1", "224.0.0.1")),
        *((ipv6(src=source) / DATAGRAM, "illegal-source", None) for source in ("::", "::1", "2001:db8:64::7f00:1")),
        (ipv4(dst="255.255.255.255") / DATAGRAM, "illegal-destination", None),
        (ipv6(dst="ff0e::1") / DATAGRAM, "illegal-destination", None),
        (ipv4(src="10.0.0.1") / DATAGRAM, "source-not-mapped", (3, 13)),
        (ipv6(src="2001:db8::1") / DATAGRAM, "source-not-mapped", (1, 1)),
        (ipv6(src="2001:db8::1") / ICMPv6EchoRequest(), "source-not-mapped", None),
        (ipv6(dst=FAR6) / DATAGRAM, "destination-not-mapped", (1, 1)),
        (ipv4(dst="169.254.0.1") / DATAGRAM, "destination-excluded", (3, 13)),
        (ipv4(ttl=1) / DATAGRAM, "hop-limit-exceeded", (11, 0)),
        (ipv6(hlim=1) / ICMPv6EchoRequest(), "hop-limit-exceeded", (3, 0)),
        (ipv4(ttl=1, frag=1, proto=6) / bytes(8), "hop-limit-exceeded", None),
        (ipv4(ttl=1) / ICMP(type=3) / ipv4(), "hop-limit-exceeded", None),
        *((ipv4(proto=number) / bytes(8), "protocol-not-translatable", None) for number in (2, 44, 58)),
        (ipv6(nh=1) / bytes(8), "protocol-not-translatable", None),
        *(
            (ipv6() / IPv6ExtHdrFragment(nh=number) / bytes(16), "header-behind-fragment", (1, 1))
            for number in (51, 60)
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_drops_are_counted_and_answered(packet, reason, answer):
    assert Box("clat").refuses(packet, reason) == answer


def test_own_errors_are_rate_limited():
    box, packet = Box(icmp_errors_per_second=4), ipv4(ttl=1) / DATAGRAM
    assert [len(box.send(*[packet] * 10, now=now)) for now in (0, 0.5, 100)] == [4, 2, 4]
    assert Box(icmp_errors_per_second=0).send(packet) == []


def test_non_global_addresses_in_the_well_known_prefix():
    def box(prefix, **settings):
        return Box(table=TABLE.replace("2001:db8:64::", prefix), **settings)

    strict = {"non_global_in_well_known_prefix": "drop"}
    packet = ipv4(dst="10.0.0.1") / DATAGRAM
    assert box("64:ff9b::").one(packet).dst == "64:ff9b::a00:1"
    assert box("64:ff9b:1::", **strict).one(packet).dst == "64:ff9b:1::a00:1"
    assert box("64:ff9b::", **strict).refuses(packet, "destination-not-mapped")
    box("64:ff9b::", **strict).refuses(ipv6(src="64:ff9b::a00:1") / DATAGRAM, "source-not-mapped")
