"""Segments that GRO coalesces must come out, once segmented again, as if each had been translated alone."""

import gc
import socket
import weakref
from contextlib import suppress
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet import TCP

from clat.datapath.offload import NO_OFFLOAD, wire_packets
from clat.datapath.tun_reader import TunReader
from clat.xlat.translator import Observer, Translator
from tests.xlat.support import DATAGRAM, Box, ipv4, ipv6

TRANSLATION = replace(Box(lowest_ipv6_mtu=1500).translation, spends_hop=False)
SIZE = 1300


def segment(version, number, ip=None, size=SIZE, **fields):
    header = ipv4(**{"flags": "DF", "id": number} | (ip or {})) if version == 4 else ipv6(**ip or {})
    sequence = (number - 2) * SIZE % 2**32  # The sequence number wraps around.
    tcp = TCP(**{"flags": "A", "seq": sequence, "options": [("Timestamp", (1, 2))]} | fields)
    return bytes(header / tcp / (bytes([number]) * size))


def frames_written(packets):
    """Returns the frames that the reader writes, after checking them against the reference translator."""
    device, kernel = socket.socketpair(type=socket.SOCK_SEQPACKET | socket.SOCK_NONBLOCK)
    frames, alone, joined = [], Observer(), Observer()
    with device, kernel, suppress(BlockingIOError):
        for packet in packets:
            kernel.send(NO_OFFLOAD + packet)
        TunReader(device.fileno(), Translator(TRANSLATION, joined)).drain()
        while True:
            frames.append(kernel.recv(1 << 17))
    expected = [result for packet in packets for result in Translator(TRANSLATION, alone).translate(packet, 0)]
    assert by_family([packet for frame in frames for packet in wire_packets(frame)]) == by_family(expected)
    assert joined.counters == alone.counters
    return frames


def by_family(packets):
    """Leaves out IPv4's identification, which is generated."""
    return [p[:4] + p[6:10] + p[12:] for p in packets if p[0] < 0x60], [p for p in packets if p[0] >= 0x60]


@pytest.mark.parametrize("version", [4, 6])
def test_a_burst_leaves_in_as_few_frames_as_hold_it(version):
    assert len(frames_written([segment(version, number) for number in range(40)])) == 1
    assert len(frames_written([segment(version, number) for number in range(60)])) == 2


def test_the_other_direction_does_not_interrupt_coalescing():
    assert len(frames_written([segment(version, number) for number in range(9) for version in (4, 6)])) == 2


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize("place", [0, 1, 2])
def test_a_damaged_segment_keeps_its_wrong_checksum(version, place):
    packets = [segment(version, number) for number in range(5)]
    packets[place] = packets[place][:-1] + b"\xff"
    assert len(frames_written(packets)) == (3 if place else 2)


def test_segments_that_may_be_fragmented_stay_apart():
    assert len(frames_written([segment(4, number, {"flags": 0}) for number in range(3)])) == 3


def test_a_reader_that_is_replaced_frees_its_table_without_the_collector():
    translator = Translator(TRANSLATION, Observer())
    watched = weakref.ref(translator.addresses)
    gc.disable()
    try:
        with socket.socket() as device:
            TunReader(device.fileno(), translator)
        del translator
        assert watched() is None
    finally:
        gc.enable()


ODDITIES = [
    *({"flags": flags} for flags in ("PA", "FA", "RA", "CA", "UA")),
    *({"size": size} for size in (0, 600, SIZE + 1)),
    *({field: 7} for field in ("sport", "dport", "seq", "ack", "window", "urgptr", "chksum", "dataofs")),
    {"options": [("Timestamp", (1, 3))]},
    {"dataofs": 3},
]


@given(st.sampled_from([4, 6]), st.sampled_from(range(len(ODDITIES) + 3)), st.lists(st.booleans(), max_size=8))
def test_what_differs_is_not_joined_and_overtakes_nothing(version, choice, places):
    marked, older = ({"tos": 3}, {"ttl": 9}) if version == 4 else ({"tc": 3}, {"hlim": 9})
    oddity = [*ODDITIES, {"ip": marked}, {"ip": older}, None][choice]
    datagram = bytes((ipv4() if version == 4 else ipv6()) / DATAGRAM)
    frames_written(
        [
            segment(version, number, **oddity if is_odd else {}) if oddity or not is_odd else datagram
            for number, is_odd in enumerate(places)
        ]
    )
