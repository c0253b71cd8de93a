import time
from ipaddress import IPv4Address, IPv4Network

import pytest
from dnslib import CNAME, QTYPE, RD, RR, A, DNSRecord

from clat.roles.yada.addresses import Double
from clat.roles.yada.pool import Peer, Pool
from clat.xlat.drops import Drop
from dnsproxy import wire
from tests.dnsproxy.support import question
from tests.roles.yada.support import ONE, REALM1, TWO, YATT2, Node, figure3, host
from tests.xlat.support import DATAGRAM


def look_up(node, *doubles, kind="A", rcode=0, **options):
    """The name has an A record, and these double-A records behind an alias."""

    def upstream(data, reply):
        answer = DNSRecord.parse(data).reply()
        if answer.q.qtype == QTYPE.A:
            answer.add_answer(RR(answer.q.qname, ttl=60, rdata=A("192.0.2.1")))
        if answer.q.qtype == 65280:
            answer.header.rcode = rcode
            answer.add_answer(RR(answer.q.qname, QTYPE.CNAME, ttl=500, rdata=CNAME("true.example")))
            bodies = (b"".join(IPv4Address(part).packed for part in each) for each in doubles)
            answer.add_answer(*(RR("true.example", 65280, ttl=900, rdata=RD(body)) for body in bodies))
        reply(bytes(answer.pack()))

    data, replies = question(kind=kind, **options), []
    upstream(data, lambda answer: node.role.host.answer_hook(wire.parse_query(data), answer, upstream, replies.append))
    (reply,) = map(DNSRecord.parse, replies)
    assert (reply.header.id, reply.q) == (DNSRecord.parse(data).header.id, DNSRecord.parse(data).q)
    return [(str(each.rdata), each.ttl) for each in reply.rr] or reply.header.rcode


def test_a_foreign_realm_gets_the_address_that_its_packets_come_from():
    node = Node(host(REALM1))
    assert look_up(node, TWO, size=1232) == [(node.one(figure3(DATAGRAM, TWO, ONE)).src, 500)]


@pytest.mark.parametrize(
    ("doubles", "options", "address"),
    [
        ((), {}, "192.0.2.1"),
        ((TWO, ONE), {}, ONE[1]),
        ((("10.0.0.1", "10.0.0.2"), ("240.0.0.2",)), {}, "192.0.2.1"),
        ((TWO,), {"size": 1232, "flags": "do", "cd": 1}, "192.0.2.1"),
    ],
    ids=["no record", "our own realm", "bad records", "a validating client"],
)
def test_what_takes_no_address_of_the_pool(doubles, options, address):
    node = Node(host(REALM1))
    assert (look_up(node, *doubles, **options)[0][0], node.role.host.pool.usage(time.monotonic())["held"]) == (
        address,
        0,
    )


def test_ipv6_programs_get_the_yatt_address_and_no_other_realms_ipv4():
    node = Node(host(REALM1, 'inside = "ipv6"'))
    assert look_up(node, TWO, kind="AAAA") == [(YATT2, 500)]
    assert [look_up(node, double) for double in (TWO, ONE)] == [0, [("192.0.2.1", 60)]]


def test_a_failed_look_up_does_not_lead_into_the_wrong_realm():
    assert look_up(Node(host(REALM1)), rcode=2) == 2


def test_an_entry_outlives_its_ttl_and_a_full_pool_is_servfail():
    node = Node(host(REALM1, 'pool = "198.18.0.0/30"\npool_hold = 100'))
    assert len(look_up(node, TWO, ("240.0.0.3", "10.0.0.2"))) == 2
    assert (look_up(node, ("240.0.0.4", "10.0.0.2")), node.drops) == (2, {"pool-exhausted": 1})
    newcomer = figure3(DATAGRAM, ("240.0.0.4", "10.0.0.2"), ONE)
    assert [node.one(newcomer, time.monotonic() + later).proto for later in (550, 650)] == [1, 17]


def test_the_pool_gives_each_address_once_and_the_same_after_a_restart():
    pool, restarted = (Pool(IPv4Network("198.18.0.0/24"), hold=1) for _ in range(2))
    peers = [Peer(Double(1, number), 2) for number in range(255)]
    addresses = [pool.address_for(peer, 0) for peer in peers[:-1]]
    assert sorted(addresses) == list(map(int, pool.network.hosts()))
    with pytest.raises(Drop):
        pool.address_for(peers[-1], 0)
    assert restarted.address_for(peers[1], 0) == addresses[1]
