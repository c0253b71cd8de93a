"""Generated packets, for the property tests."""

from hypothesis import strategies as st
from scapy.layers.inet import ICMP, TCP, UDP
from scapy.layers.inet6 import ICMPv6EchoReply, ICMPv6EchoRequest, IPv6ExtHdrFragment
from scapy.packet import Raw
from scapy.utils import checksum

from tests.xlat.support import dissect, ipv4, ipv6

byte, word = st.integers(0, 255), st.integers(0, 65535)
data = st.builds(lambda start, size: (start * size)[:size], st.binary(min_size=1, max_size=9), st.integers(0, 1500))


def transports(version):
    echoes = st.builds(ICMP, type=st.sampled_from((0, 8)), id=word, seq=word)
    if version == 6:
        echoes = st.one_of(st.builds(kind, id=word, seq=word) for kind in (ICMPv6EchoRequest, ICMPv6EchoReply))
    return st.one_of(st.builds(TCP, sport=word, seq=word), st.builds(UDP, sport=word, dport=word), echoes)


def packets(near4, far4, near6, far6):
    """Well-formed packets between the given addresses."""
    hops = st.integers(3, 255)
    header4 = st.builds(ipv4, src=near4, dst=far4, tos=byte, ttl=hops, id=word, flags=st.sampled_from((0, 2)))
    header6 = st.builds(ipv6, src=far6, dst=near6, tc=byte, hlim=hops)
    return st.one_of(
        st.builds(lambda *layers: bytes(layers[0] / layers[1] / Raw(layers[2])), header, transports(version), data)
        for version, header in ((4, header4), (6, header6))
    )


@st.composite
def varied(draw, source):
    """A packet as it is, without its UDP checksum, or made a fragment."""
    packet, way = dissect(draw(source)), draw(st.sampled_from(["plain", "plain", "zero_checksum", "fragment", "both"]))
    if way in ("zero_checksum", "both") and UDP in packet:
        packet[UDP].chksum = 0
    if way in ("fragment", "both"):
        offset, more = draw(st.sampled_from((0, 0, 1, 185, 8100))), draw(st.booleans())
        if packet.version == 4:
            packet.frag, packet.flags.MF, packet.chksum = offset, more, None
        else:
            header = IPv6ExtHdrFragment(nh=packet.nh, offset=offset, m=more, id=draw(st.integers(0, 2**32 - 1)))
            packet = ipv6(src=packet.src, dst=packet.dst, tc=packet.tc) / header / bytes(packet)[40:]
    return bytes(packet)


@st.composite
def damaged(draw, source):
    """A packet with some header bytes changed, and mostly a right IPv4 header checksum."""
    packet = bytearray(draw(source))
    for _ in range(draw(st.integers(0, 2))):
        packet[draw(st.integers(0, min(47, len(packet) - 1)))] = draw(
            st.sampled_from((0, 1, 17, 44, 47, 50, 58)) | byte
        )
    if packet[0] == 0x45 and draw(st.integers(0, 9)):
        packet[10:12] = bytes(2)
        packet[10:12] = checksum(bytes(packet[:20])).to_bytes(2)
    return bytes(packet)
