import os
import pty
import struct
import subprocess
import sys

import pytest
from scapy.layers.l2 import ARP, CookedLinux, CookedLinuxV2, Dot1Q, Ether
from scapy.utils import PcapNgWriter, PcapWriter, RawPcapReader, wrpcap

from tests.xlat.support import DATAGRAM, FAR6, TABLE, ipv4, judged

PACKET = ipv4() / DATAGRAM
ETHERNET = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")


@pytest.fixture
def translate(clat, tmp_path):
    def run():
        result = clat("translate", tmp_path / "in", tmp_path / "out", config=TABLE)
        exists = (tmp_path / "out").exists()
        return result, exists and [(judged(data), meta.sec) for data, meta in RawPcapReader(str(tmp_path / "out"))]

    return run


@pytest.mark.parametrize(
    "writer",
    [PcapWriter, PcapNgWriter, lambda path: PcapWriter(path, endianness=">", nano=True)],
    ids=["pcap", "pcapng", "big-endian nanoseconds"],
)
@pytest.mark.parametrize(
    "frame",
    [
        PACKET,
        ETHERNET / PACKET / bytes(0),
        ETHERNET / Dot1Q() / PACKET,
        CookedLinux() / PACKET,
        CookedLinuxV2() / PACKET,
    ],
    ids=lambda frame: frame.name,
)
def test_formats(translate, tmp_path, writer, frame):
    frame.time = 1234.5
    with writer(str(tmp_path / "in")) as capture:
        capture.write(frame)
    result, [(packet, seconds)] = translate()
    assert (result.status, packet.dst, seconds) == (0, FAR6, 1234)


def test_drops_are_named_and_own_errors_written(translate, tmp_path):
    wrpcap(str(tmp_path / "in"), [ETHERNET / ARP(psrc="192.0.2.1"), ETHERNET / ipv4(ttl=1) / DATAGRAM])
    result, [(answer, _)] = translate()
    assert "packet 1: dropped, not-ip\npacket 2: dropped, hop-limit-exceeded (192.0.2.2 > " in result.err
    assert (result.status, answer.src, answer.type) == (0, "192.0.0.8", 11)


def test_a_cut_off_file_keeps_what_came_before(translate, tmp_path):
    wrpcap(str(tmp_path / "in"), [PACKET] * 3)
    os.truncate(tmp_path / "in", (tmp_path / "in").stat().st_size - 1)
    result, packets = translate()
    assert (result.status, len(packets)) == (1, 2)
    assert "cut off" in result.err


@pytest.mark.parametrize(
    ("data", "message"),
    [(b"", "not a pcap"), (b"hello, world", "not a pcap"), (struct.pack("<I16xI", 0xA1B2C3D4, 105), "link type 105")],
)
def test_a_foreign_file_is_refused(translate, tmp_path, data, message):
    (tmp_path / "in").write_bytes(data)
    result, packets = translate()
    assert (result.status, packets) == (1, False)
    assert message in result.err


def test_the_input_is_never_overwritten(clat, tmp_path):
    wrpcap(str(tmp_path / "in"), [PACKET])
    before = (tmp_path / "in").read_bytes()
    assert clat("translate", tmp_path / "in", tmp_path / "in").status == 2
    assert (tmp_path / "in").read_bytes() == before


def test_it_streams_and_shows_progress_on_a_terminal(tmp_path):
    wrpcap(str(tmp_path / "in"), [PACKET])
    data, (screen, terminal) = (tmp_path / "in").read_bytes(), pty.openpty()
    words = [
        sys.executable,
        "-m",
        "clat",
        "translate",
        "--config",
        os.devnull,
        "--pref64",
        "64:ff9b::/96",
        "-",
        os.devnull,
    ]
    os.set_blocking(screen, False)
    with subprocess.Popen(words, stdin=subprocess.PIPE, stderr=terminal) as process, open(screen, "rb", 0) as shown:
        process.stdin.write(data)
        while not (text := shown.read(100)):
            process.stdin.write(data[24:] * 1000)
    assert b" packets" in text
