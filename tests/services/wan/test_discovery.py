"""Router advertisements in both directions, and PREF64 discovery by DNS and PCP."""

from ipaddress import IPv4Address, IPv6Address, IPv6Network

import pytest
from scapy.layers import inet6 as s
from scapy.layers.dns import DNS, DNSRR, DNSRRSOA

from clat.model.kernel import Interface
from clat.model.learned import RaState, TimedPrefix
from clat.services.lan.advertiser import Advertiser
from clat.services.lan.plan import RaConfig
from clat.services.wan.pcp import PcpClient
from clat.services.wan.plan import DiscoveryTarget
from clat.services.wan.rfc7050 import DnsDiscovery, prefixes_in
from clat.services.wan.routers import MAX_ENTRIES, RouterListener
from clat.wire.cursor import Malformed
from clat.xlat.addresses import embed

ROUTER, OTHER, SOURCE = map(IPv6Address, ("fe80::1", "fe80::2", "2001:db8::9"))
A, B = IPv6Network("64:ff9b::/96"), IPv6Network("2001:db8:64::/48")


def advertisement(*offers, more=b""):
    options = (
        s.ICMPv6NDOptPREF64(scaledlifetime=seconds // 8, plc={96: 0, 48: 3}[p.prefixlen], prefix=str(p.network_address))
        for p, seconds in offers
    )
    return bytes(s.ICMPv6ND_RA(cksum=0)) + b"".join(map(bytes, options)) + bytes(more)


def receive_ra(listener, *offers, sender=ROUTER, now=0, more=b""):
    listener.receive(advertisement(*offers, more=more), sender, now)
    return [each.prefix for each in listener.received.pref64]


def test_pref64_is_followed():
    listener = RouterListener(RaState())
    assert receive_ra(listener, (A, 80)) == receive_ra(listener) == [A]
    assert receive_ra(listener, (B, 80)) == [B]
    assert receive_ra(listener, (B, 0), (A, 80)) == [A]
    assert receive_ra(listener, now=80) == []


def test_two_routers_do_not_make_us_flap():
    listener = RouterListener(RaState())
    receive_ra(listener, (A, 80))
    assert receive_ra(listener, (B, 80), sender=OTHER) == receive_ra(listener, (A, 80)) == [B, A]


def flags_and_lifetime(data, preference=0, lifetime=1800):
    return data[:5] + bytes([(preference & 3) << 3]) + lifetime.to_bytes(2) + data[8:]


@pytest.mark.parametrize("rank", [{"lifetime": 0}, {"preference": -1}], ids=["no router", "low preference"])
def test_a_lesser_neighbour_neither_displaces_nor_withdraws_the_routers_prefix(rank):
    listener = RouterListener(RaState())
    listener.receive(flags_and_lifetime(advertisement((A, 800))), ROUTER, 0)
    for offers in [(B, 800)], [(A, 800)], [(A, 0)]:
        listener.receive(flags_and_lifetime(advertisement(*offers), **rank), OTHER, 0)
        assert (listener.received.pref64[0].prefix, listener.received.pref64[0].source) == (A, ROUTER)
    for number in range(3, 99):
        listener.receive(flags_and_lifetime(advertisement((B, 800)), **rank), IPv6Address(f"fe80::{number}"), 0)
    assert (listener.received.pref64[0].prefix, listener.received.routers[0].address) == (A, ROUTER)


def test_preferences_outlast_a_restart():
    listener = RouterListener(RaState())
    for sender, prefix in (OTHER, B), (ROUTER, A):
        listener.receive(flags_and_lifetime(advertisement((prefix, 800)), preference=1), sender, 0)
    listener = RouterListener(listener.received)
    listener.receive(flags_and_lifetime(advertisement((B, 800)), preference=1), OTHER, 1)
    assert listener.received.pref64[0].prefix == A


def test_a_move_to_another_network_forgets_the_old_advertisements():
    listener = RouterListener(RaState())
    receive_ra(listener, (A, 80), more=s.ICMPv6NDOptPrefixInfo(prefix="2001:db8:1::"))
    for prefix, expected in ("2001:db8:1::", [A]), ("2001:db8:2::", []):
        listener.attach(b"", 0)
        assert receive_ra(listener, more=s.ICMPv6NDOptPrefixInfo(prefix=prefix)) == expected


def test_bad_advertisements():
    listener = RouterListener(RaState())
    assert receive_ra(listener, more=s.ICMPv6NDOptPREF64(scaledlifetime=9, plc=6, prefix="64:ff9b::")) == []
    for options in {"more": b"\1\0" + bytes(6)}, {"sender": SOURCE}:
        with pytest.raises(Malformed):
            receive_ra(listener, (A, 80), **options)
    assert receive_ra(listener) == []


def test_a_flood_grows_no_table():
    listener = RouterListener(RaState())
    for n in range(1, 200):
        more = s.ICMPv6NDOptPrefixInfo(prefix=f"2001:db8:{n}::") / s.ICMPv6NDOptRDNSS(dns=[f"2001:db8::{n}"])
        receive_ra(listener, (IPv6Network(f"2001:db8:{n}::/96"), 80), sender=ROUTER + n, more=more)
    state = listener.received
    assert set(map(len, (state.routers, state.prefixes, state.resolvers, state.pref64))) == {MAX_ENTRIES}


def test_lan_advertisements_keep_to_the_lease_and_withdraw():
    def ra_config(pref64):
        prefixes = (
            TimedPrefix(IPv6Network("2001:db8:1::/64"), 9000, 100),
            TimedPrefix(IPv6Network("2001:db8:2::/64"), 0, 0),
        )
        return RaConfig(Interface("lan", 1), True, prefixes, pref64=(TimedPrefix(pref64),))

    def options(now):
        ra = s.ICMPv6ND_RA(advertiser.poll(now)[0].data)
        prefixes = [
            (o.validlifetime, o.preferredlifetime) for o in ra.iterpayloads() if isinstance(o, s.ICMPv6NDOptPrefixInfo)
        ]
        return (
            ra.routerlifetime,
            prefixes,
            [(o.prefix, o.scaledlifetime * 8) for o in ra.iterpayloads() if isinstance(o, s.ICMPv6NDOptPREF64)],
        )

    advertiser = Advertiser(ra_config(A), 0)
    assert options(0) == (2700, [(5400, 100), (0, 0)], [("64:ff9b::", 5400)])
    advertiser.update(ra_config(B), 1)
    assert advertiser.deadline == 3
    assert options(3)[2] == [("2001:db8:64::", 5400), ("64:ff9b::", 0)]
    assert s.ICMPv6ND_RA(advertiser.farewell(4).data).routerlifetime == 0


def synthesised(prefix):
    return [embed(IPv6Network(prefix), IPv4Address(f"192.0.0.{last}")) for last in (171, 170)]


@pytest.mark.parametrize(
    "prefix", [*(f"2001:db8::/{length}" for length in (32, 40, 48, 56, 64, 96)), "2001:db8:c000:aa::/96"]
)
def test_dns_finds_every_prefix_length(prefix):
    assert prefixes_in(synthesised(prefix)) == [IPv6Network(prefix)]


def dns_answer(query, prefix=None, ttl=600):
    parsed = DNS(query.data)
    records = (
        [DNSRR(rrname="ipv4only.arpa", type="AAAA", ttl=ttl, rdata=str(a)) for a in synthesised(prefix)]
        if prefix
        else []
    )
    return bytes(
        DNS(id=parsed.id, qr=1, qd=parsed.qd, an=records, ns=[] if prefix else [DNSRRSOA(ttl=ttl, minimum=ttl)])
    )


def test_dns_follows_ttls_and_waits_for_no_dead_resolver():
    discovery = DnsDiscovery(DiscoveryTarget((OTHER, ROUTER), (None,)), None, 0)
    _, query = discovery.poll(0)
    discovery.receive(dns_answer(query, A), SOURCE, 0)
    assert discovery.offer is None
    discovery.receive(dns_answer(query, A), ROUTER, 0)
    assert (discovery.offer.prefix, discovery.offer.valid_until, discovery.deadline) == (A, 600, 590)
    for query in discovery.poll(590):
        discovery.receive(dns_answer(query, ttl=300), query.to, 590)
    assert (discovery.offer, discovery.deadline) == (None, 890)


@pytest.mark.parametrize("first_resolver", ["is silent", "knows no prefix"])
def test_another_resolvers_prefix_is_taken_once_the_first_has_none(first_resolver):
    discovery = DnsDiscovery(DiscoveryTarget((OTHER, ROUTER), (None,)), None, 0)
    discovery.receive(dns_answer(discovery.poll(0)[1], A), ROUTER, 0)
    while discovery.offer.prefix == A:
        now = discovery.deadline
        assert now < 600
        to_other, to_router = discovery.poll(now)
        discovery.receive(dns_answer(to_other, B), OTHER, now)
        if first_resolver == "knows no prefix":
            discovery.receive(dns_answer(to_router), ROUTER, now)
    assert (discovery.offer.prefix, discovery.offer.source) == (B, OTHER)


def pcp_response(result, *bodies):
    options = (b"\x81\0" + len(body).to_bytes(2) + body + bytes(-len(body) % 4) for body in bodies)
    return bytes((2, 0x80, 0, result)) + (1800).to_bytes(4) + bytes(16) + b"".join(options)


def test_pcp_takes_the_prefix_for_all_destinations_and_never_an_echo():
    client = PcpClient(DiscoveryTarget((ROUTER,), (SOURCE,)), None, 0)
    (request,) = client.poll(0)
    assert (request.data[:2], request.data[8:24], len(request.data), request.port) == (b"\2\0", SOURCE.packed, 44, 5351)
    partial = b"\0\x0c" + A.network_address.packed[:12] + b"\0\1\0\x18\xc0\0\2\0"
    general = b"\0\x06" + B.network_address.packed[:12]
    client.receive(pcp_response(0, general), OTHER, 0)
    assert client.offer is None
    client.receive(pcp_response(0, partial, general), ROUTER, 0)
    assert client.offer.prefix == B
    client.receive(pcp_response(5, general), ROUTER, 0)
    assert (client.offer, client.deadline) == (None, 1800)
