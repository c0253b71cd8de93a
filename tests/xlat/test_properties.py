from hypothesis import given, settings
from hypothesis import strategies as st

from fuzz import targets
from tests.xlat.packets import damaged, packets
from tests.xlat.support import Box, dissect

PACKETS = packets(
    *(st.ip_addresses(network=network).map(str) for network in ("192.0.2.0/24", "32.0.0.0/3")),
    *(st.ip_addresses(network=network).map(str) for network in ("2001:db8:aa::/120", "2001:db8:64::2000:0/99")),
)


@settings(max_examples=300)
@given(PACKETS, st.sampled_from(["clat", "siit"]), st.sampled_from([576, 1500]))
def test_scapy_accepts_every_output(packet, role, ipv4_mtu):
    results = Box(role, ipv4_mtu=ipv4_mtu).send(packet)
    assert results
    assert all(
        len(result) <= (ipv4_mtu if result.version == 4 else 1500)
        for result in results
        if result.version != packet[0] >> 4
    )


@settings(max_examples=300)
@given(PACKETS)
def test_there_and_back_restores_a_packet(packet):
    box = Box("clat", ipv4_mtu=9000, ipv6_mtu=9000)
    wide = Box(ipv4_mtu=9000, ipv6_mtu=9000, lowest_ipv6_mtu=9000, table='pref64 = "none"\n' + TWO_RULES)
    original, result = dissect(packet), wide.one(box.one(packet))
    if original.version == 4:
        result.ttl, result.id, result.flags, result.chksum = result.ttl + 2, original.id, original.flags, None
    else:
        result.hlim += 2
    assert bytes(result) == packet


TWO_RULES = 'eam = [{ipv4="192.0.2.0/24", ipv6="2001:db8:aa::/120"}, {ipv4="0.0.0.0/0", ipv6="2001:db8:64::/96"}]\n'


@settings(max_examples=300)
@given(st.integers(0, 7), damaged(PACKETS))
def test_damage_is_counted_or_translated(choice, packet):
    targets.translator(bytes([choice]) + packet)
    translator = Box().translator
    translator.translate(packet, 0)
    counters = translator.observer.counters
    assert counters.to_ipv4 + counters.to_ipv6 + counters.dropped.total() == 1
