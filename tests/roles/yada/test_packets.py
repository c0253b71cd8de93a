import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scapy.layers.inet import ICMP, IP, TCP, UDP, defragment, fragment
from scapy.layers.inet6 import ICMPv6EchoRequest, ICMPv6PacketTooBig, ICMPv6TimeExceeded
from scapy.utils import RawPcapReader, wrpcap

from fuzz import targets
from tests.roles.yada.support import (
    HOST1,
    HOST2,
    ONE,
    REALM1,
    REALM2,
    TWO,
    YATT1,
    YATT2,
    Node,
    figure2,
    figure3,
    figure5,
    host,
    router,
)
from tests.xlat.packets import damaged
from tests.xlat.support import DATAGRAM, judged

TO_IPV6 = 'inside = "ipv6"'


def error(kind, code, quote, source, destination, **fields):
    return IP(src=source, dst=destination) / ICMP(type=kind, code=code, **fields) / bytes(quote)


def decapsulated(packet):
    """Returns the four addresses, and the ICMP message inside."""
    data = bytes(packet)
    inner = judged(data[20:])
    return (judged(data).src, packet.dst, inner.src, inner.dst), data[40:]


@pytest.mark.parametrize("payload", [DATAGRAM, TCP(), ICMP()])
def test_a_router_lets_figure_2_into_the_shaft_and_makes_figure_3(payload):
    assert Node(router(REALM1)).send(figure2(payload)) == [bytes(figure2(payload, ttl=63))]
    assert Node(router(REALM2)).send(figure2(payload)) == [bytes(figure3(payload, ttl=63))]


@pytest.mark.parametrize("payloads", [(DATAGRAM,) * 2, (TCP(),) * 2, (ICMP(), ICMPv6EchoRequest())])
@pytest.mark.parametrize(("config", "figure"), [(router, figure2), (host, figure3)])
def test_yatt_makes_figure_5_and_back(payloads, config, figure):
    node = Node(config(REALM2, TO_IPV6))
    assert node.send(figure(payloads[0])) == [bytes(figure5(payloads[1], hlim=63))]
    reply = node.one(figure5(payloads[1], YATT2, YATT1))
    assert bytes(reply) == bytes(figure2(payloads[0], TWO, ONE, ttl=63, id=reply.payload.id))


@pytest.mark.parametrize(
    ("config", "packet"),
    [
        (router(REALM2), figure2(DATAGRAM, ONE, (REALM2, "192.0.0.8"))),
        (host(REALM2), IP(src=HOST2, dst="192.0.0.8") / DATAGRAM),
    ],
)
def test_nothing_goes_to_the_source_of_our_errors(config, packet):
    node = Node(config)
    assert ([IP(each).proto for each in node.send(packet)], node.drops) == ([1], {"destination-not-mapped": 1})


def test_clat_translate(clat, tmp_path):
    wrpcap(str(tmp_path / "in"), [figure2(DATAGRAM), figure2(DATAGRAM, ONE, ("240.0.0.3", HOST2))])
    result = clat("translate", tmp_path / "in", tmp_path / "out", config=router(REALM2, TO_IPV6))
    assert [data for data, _ in RawPcapReader(str(tmp_path / "out"))] == [bytes(figure5(DATAGRAM, hlim=63))]
    assert "packet 2: dropped, foreign-source-realm" in result.err


@pytest.mark.parametrize("realm", [REALM2, "240.0.0.99"], ids=["unicast", "anycast"])
def test_the_bump_gives_a_peer_an_address_and_answers_from_the_realm_that_was_asked(realm):
    node = Node(host([REALM2, "240.0.0.99"]))
    plain = judged(bytes(node.one(figure3(DATAGRAM, ONE, (realm, HOST2)))))
    assert (plain.src[:7], plain.dst) == ("198.18.", HOST2)
    reply = IP(src=HOST2, dst=plain.src, id=7) / DATAGRAM
    assert node.send(reply) == [bytes(figure2(DATAGRAM, (realm, HOST2), ONE, ttl=63))]


def test_a_hosts_own_error_quotes_both_headers_and_becomes_plain_again():
    server, client = Node(host(REALM2)), Node(host(REALM1))
    target = client.one(figure3(DATAGRAM, TWO, ONE)).src
    arrived = server.one(figure3(DATAGRAM))
    sent = server.one(error(3, 3, arrived, HOST2, arrived.src))
    addresses, message = decapsulated(sent)
    assert (addresses, message[8:]) == ((REALM2, REALM1, HOST2, HOST1), bytes(figure2(DATAGRAM, ttl=63)))
    seen = judged(bytes(client.one(sent)))
    assert (seen.src, seen.code, bytes(seen)[28:]) == (
        target,
        3,
        bytes(IP(src=HOST1, dst=target, id=7, ttl=63) / DATAGRAM),
    )


@pytest.mark.parametrize(
    ("realm", "figure", "addresses"),
    [(REALM1, figure2, (REALM1, HOST1, "10.9.9.9", REALM1)), (REALM2, figure3, (REALM2, REALM1, "10.9.9.9", HOST1))],
)
def test_a_legacy_routers_error_goes_to_the_true_source(realm, figure, addresses):
    found, message = decapsulated(
        Node(router(realm)).one(error(3, 4, figure(DATAGRAM), "10.9.9.9", REALM1, nexthopmtu=1400))
    )
    assert (found, message[:2], message[4:]) == (addresses, b"\3\4", (1400).to_bytes(4) + bytes(figure2(DATAGRAM)))


def test_the_reported_mtu_suits_each_format():
    too_big = error(3, 4, figure2(DATAGRAM), "10.9.9.9", REALM1, nexthopmtu=1400)
    assert judged(bytes(Node(router(REALM1, TO_IPV6)).one(too_big))).mtu == 1400
    client = Node(host(REALM1))
    client.send(figure3(DATAGRAM, TWO, ONE))
    assert client.one(too_big).nexthopmtu == 1380
    too_big = figure5(ICMPv6PacketTooBig(mtu=1400) / figure5(DATAGRAM), "2001:db8::1", YATT1)
    assert decapsulated(Node(router(REALM2, TO_IPV6)).one(too_big))[1][6:8] == (1400).to_bytes(2)
    assert Node(router(REALM2)).one(figure2(UDP() / bytes(1453), flags="DF")).nexthopmtu == 1500


def test_an_ipv6_routers_error_comes_from_the_realm_it_is_in():
    expired = figure5(ICMPv6TimeExceeded() / figure5(DATAGRAM), "2001:db8::1", YATT1)
    addresses, message = decapsulated(Node(router(REALM2, TO_IPV6)).one(expired))
    assert (addresses, message[0], IP(message[8:]).dst) == ((REALM2, REALM1, "192.0.0.8", HOST1), 11, REALM2)


def test_the_inner_packet_is_fragmented_and_never_the_outer():
    fragments = [IP(each) for each in Node(router(REALM1)).send(figure2(UDP(sport=9, dport=9) / bytes(3000)))]
    assert [(len(each), each.flags, each.frag) for each in fragments] == [
        (1496, "DF", 0),
        (1496, "DF", 0),
        (136, "DF", 0),
    ]
    assert judged(bytes(defragment([IP(bytes(each)[20:]) for each in fragments])[0])).load == bytes(3000)


@pytest.mark.parametrize(
    ("packet", "reason"),
    [
        (IP(src=HOST1, dst=REALM2) / DATAGRAM, "not-yada"),  # a host has decapsulated Figure 3
        (figure2(DATAGRAM, ("10.0.0.9", HOST1)), "not-yada"),
        (figure2(DATAGRAM, ONE, ("240.0.0.3", HOST2)), "foreign-source-realm"),
        (figure2(DATAGRAM, ONE, (REALM2, REALM2)), "illegal-destination"),
        (figure2(DATAGRAM, (REALM1, "127.0.0.1")), "illegal-source"),
        (fragment(IP(src=REALM1, dst=REALM2, proto=4) / bytes(99), 48)[0], "envelope-fragmented"),
        (IP(src=REALM1, dst=REALM2, proto=4) / bytes(9), "truncated"),
        (error(11, 0, bytes(figure2(DATAGRAM, TWO, ONE))[:28], HOST1, REALM2), "quote-not-translatable"),
        (error(11, 0, figure2(DATAGRAM), HOST1, REALM2), "quote-not-translatable"),
        (error(5, 1, figure2(DATAGRAM, TWO, ONE), HOST1, REALM2), "icmp-not-translatable"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_silent_drops(packet, reason):
    node = Node(router(REALM2))
    assert (node.send(packet), node.drops) == ([], {reason: 1})


def test_a_host_that_knows_no_ip_in_ip_is_counted_and_its_client_told():
    node = Node(router(REALM2))
    addresses, message = decapsulated(node.one(error(3, 2, figure3(DATAGRAM), HOST2, REALM1)))
    assert (addresses, message[:2], node.drops) == ((REALM2, REALM1, "192.0.0.8", HOST1), b"\3\x0d", {"not-yada": 1})


def test_a_full_pool_is_a_counted_refusal_until_an_entry_has_run_out():
    node = Node(host(REALM2, 'pool = "198.18.0.0/30"\npool_hold = 10'))

    def send_from(last, now):
        return node.one(figure3(DATAGRAM, (REALM1, f"10.0.0.{last}")), now)

    first, second = send_from(1, 0).src, send_from(2, 0).src
    node.send(IP(src=HOST2, dst=first) / DATAGRAM, now=9)
    assert (send_from(3, 9).code, node.drops) == (13, {"pool-exhausted": 1})
    assert [send_from(3, 11).src, send_from(1, 11).src] == [second, first]


PACKETS = [
    *(bytes(figure(DATAGRAM)) for figure in (figure2, figure3, figure5)),
    bytes(error(11, 0, figure3(DATAGRAM), HOST2, REALM1)),
    bytes(figure5(ICMPv6TimeExceeded() / figure5(DATAGRAM), YATT2, YATT1)),
]


@settings(max_examples=300)
@given(st.integers(0, 15), damaged(st.sampled_from(PACKETS)))
def test_damage_is_counted_or_passed_on(choice, packet):
    targets.yada(bytes([choice]) + packet)
    node = Node(router(REALM2))
    node.send(packet)
    counters = node.observer.counters
    assert counters.to_ipv4 + counters.to_ipv6 + counters.dropped.total() == 1
