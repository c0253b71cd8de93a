"""What the fuzzer calls. Each target takes any bytes and must neither raise nor hang.

Where a target takes several messages, the bytes fe fe separate them. In packets, the bytes fa and fb expand to
IPv6 addresses that have a mapping, and the input's first byte selects the configuration.
"""

import io
from contextlib import suppress
from dataclasses import replace
from ipaddress import IPv6Address

from clat.config.load import load
from clat.datapath.capture import CaptureReader
from clat.errors import ClatError
from clat.model.learned import Information, Lease, RaState
from clat.roles.config import FullConfig
from clat.roles.yada.role import Yada
from clat.services.translator.table import offline_translation
from clat.services.wan import rfc7050
from clat.services.wan.dad import DuplicateAddressDetection
from clat.services.wan.dhcpv6 import Client, Identity
from clat.services.wan.probe import Prober
from clat.services.wan.routers import RouterListener
from clat.topology.mode import Probe
from clat.wire import dhcpv6 as dhcpv6_wire
from clat.wire import nd, packets, pcp
from clat.wire.cursor import Malformed
from clat.wire.summary import MAX_LENGTH
from clat.xlat.checksum import checksum, with_word
from clat.xlat.config import Rewrite
from clat.xlat.headers import parse
from clat.xlat.rewrite import Rewriter
from clat.xlat.translator import Observer, Translator
from dnsproxy import wire
from dnsproxy.cache import Cache
from dnsproxy.private_zones import ZONES, answer_locally

_SIIT = offline_translation(
    load(b'role="siit"\npref64="2001:db8::/32"\n[[eam]]\nipv4="10.0.0.0/8"\nipv6="2002::/104"', "", {}, FullConfig)
)
_TRANSLATIONS = (
    _SIIT,
    replace(_SIIT, reassembles=True, own_hosts_only=True, spends_hop=False),
    replace(_SIIT, reassembles=True, fragment_header=True, ipv4_mtu=68, ipv6_mtu=1280, dscp=1),
    replace(_SIIT, computes_checksums=False),
)
_MAPPED6 = bytes.fromhex("2002") + bytes(13) + b"\1", bytes.fromhex("20010db80a000002") + bytes(8)


def _repaired(data: bytes) -> bytes:
    """Corrects a packet's length and checksums, which a fuzzer cannot guess and would never get past."""
    if len(data) >= 20 and data[0] >> 4 == 4:
        start = max(20, (data[0] & 15) * 4)
        data = with_word(with_word(data, 2, len(data)), 10, 0)
        data = with_word(data, 10, checksum(data[:start]))
        if data[9] == 1 and len(data) >= start + 4:
            return with_word(data, start + 2, checksum(with_word(data[start:], 2, 0)))
    if len(data) >= 44 and data[0] >> 4 == 6:
        data = with_word(data, 4, len(data) - 40)
        if data[6] == 58:
            pseudo_header = int.from_bytes(data[8:40]) + len(data) - 40 + 58
            return with_word(data, 42, checksum(with_word(data[40:], 2, 0), pseudo_header))
    return data


def translator(data: bytes) -> None:
    choice = data[0] if data else 0
    engine = Translator(_TRANSLATIONS[choice & 3], Observer())
    for now, packet in enumerate(
        data[1:].replace(b"\xfa", _MAPPED6[0]).replace(b"\xfb", _MAPPED6[1]).split(b"\xfe\xfe")
    ):
        for result in engine.translate(packet if choice & 4 else _repaired(packet[:0xFFFF]), now):
            parse(result)


def rewriter(data: bytes) -> None:
    for result in Rewriter(Rewrite(7, 0), Observer()).translate(_repaired(data[:0xFFFF]), 0):
        parse(result)


_REALM = 'role = "yada"\nyada.realm = "240.0.0.1"\nyada.pool = "198.18.0.0/30"\n'
_NODES = [
    load(f"{_REALM}{node}{side}".encode(), "", {}, FullConfig)
    for node in ("", 'wan = "a"\nlan = "b"\nyada.node = "router"\n')
    for side in ("", 'yada.inside = "ipv6"', 'yada.outside = "ipv6"', "translator.ipv6_mtu = 1280")
]
_YATT = IPv6Address("f000:1:a00:1::1").packed, IPv6Address("f000:2:a00:2::1").packed


def yada(data: bytes) -> None:
    """Packets in turn through one node, and the last of them as an answer through its DNS hook."""
    choice, role = data[0] if data else 0, Yada()
    node = role.packet_function(role.offline(_NODES[choice & 7]), Observer())
    received = data[1:0xFFFF].replace(b"\xfa", _YATT[0]).replace(b"\xfb", _YATT[1]).split(b"\xfe\xfe")
    for now, packet in enumerate(received):
        if packet[9:10] == b"\4" and not choice & 8:
            packet = packet[:20] + _repaired(packet[20:])
        for result in node.translate(packet if choice & 8 else _repaired(packet), now * 200):
            parse(result)
    query = wire.parse_query(b"id\1\0\0\1" + bytes(8) + (b"\x1c" if choice & 7 == 1 else b"\1") + b"\0\1")
    double_a_answer = received[-1].ljust(wire.HEADER_SIZE, b"\0")
    if role.host.answer_hook:
        role.host.answer_hook(query, wire.failure(query, 0), lambda _, then: then(double_a_answer), _must_be_readable)


def _must_be_readable(answer: bytes) -> None:
    wire.records(answer, wire.HEADER_SIZE + 5)


def capture(data: bytes) -> None:
    with suppress(ClatError):
        for record in CaptureReader(io.BytesIO(data), "input").records:
            round(record.time)


_ROUTER = IPv6Address("fe80::1")


def _must_be_one_line(description: str) -> None:
    assert description.isprintable() and len(description) <= MAX_LENGTH


def dhcpv6(data: bytes) -> None:
    """Messages in turn, each passed off as the answer to the client's last one."""
    client = Client(Identity(b"\0\x03duid"), Lease(), Information())
    client.attach(now := 0.0)
    for message in data.split(b"\xfe\xfe"):
        now = max(now, min(client.deadline, 1e9))
        last = b"".join(sent.data for sent in client.poll(now))
        transaction_and_client_id = last[1:14]
        answer = message[:1] + transaction_and_client_id + message[4:]
        _must_be_one_line(dhcpv6_wire.describe(last))
        _must_be_one_line(dhcpv6_wire.describe(answer))
        with suppress(Malformed):
            client.receive(answer, _ROUTER, now)


def advertisement(data: bytes) -> None:
    listener = RouterListener(RaState())
    listener.attach(b"", 0)
    for now, message in enumerate(data.split(b"\xfe\xfe")):
        _must_be_one_line(nd.describe(message))
        with suppress(Malformed):
            listener.receive(message, _ROUTER, now)


def discovery(data: bytes) -> None:
    for describe in pcp.describe, rfc7050.describe, nd.describe, packets.describe:
        _must_be_one_line(describe(data))
    for read in pcp.parse_response, rfc7050.parse_answer, nd.check_solicitation:
        with suppress(Malformed):
            read(data)
    for machine in DuplicateAddressDetection(_ROUTER, 0), Prober(Probe(_ROUTER, _ROUTER + 1, _ROUTER, (), 1), 0):
        with suppress(Malformed):
            machine.receive(data, _ROUTER, 0)


def dns(data: bytes) -> None:
    """A query and an answer, through everything that reads either."""
    query_data, _, rest = data.partition(b"\xfe\xfe")
    with suppress(wire.Malformed):
        query, cache = wire.parse_query(query_data), Cache()
        cache.resize(10_000)
        wire.records(wire.failure(query, wire.SERVFAIL), query.end)
        wire.readable(query.name)
        for zone in ZONES.keys() & wire.suffixes(query.name):
            answer_locally(query, zone)
        answer = wire.for_upstream(query, b"id")[:2] + rest[2:12] + query_data[12 : query.end] + rest[query.end :]
        if wire.answers(answer, query, b"id"):
            cache.store(query, answer, 0)
            entry = cache.find(query.key, 1)
            wire.for_client(entry.at(1) if entry else answer, query, query.limit)
