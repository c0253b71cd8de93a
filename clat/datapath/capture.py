"""Reads pcap and pcapng files, and writes pcap with raw IP. Both are streams, so a file may have any size."""

import struct
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from clat.errors import ClatError

MAX_RECORD, MAX_INTERFACES = 16 << 20, 4096
_PCAP_MAGIC = {0xA1B2C3D4: 1e-6, 0xA1B23C4D: 1e-9}
_SECTION, _BYTE_ORDER = b"\x0a\x0d\x0d\x0a", 0x1A2B3C4D
_INTERFACE_BLOCK, _OLD_PACKET_BLOCK, _SIMPLE_PACKET_BLOCK, _PACKET_BLOCK, _RESOLUTION = 1, 2, 3, 6, 9
_RAW_IP = 101
# For link types without an EtherType, this says where the packet starts. Types 0 and 108 are BSD's loopback.
_RAW_LINKS = dict.fromkeys((_RAW_IP, 12, 14, 228, 229), 0) | {0: 4, 108: 4}
# For Ethernet and both versions of Linux cooked capture, this says where the EtherType and the payload start.
_FRAMED_LINKS = {1: (12, 14), 113: (14, 16), 276: (0, 20)}
_IP, _VLAN = (b"\x08\x00", b"\x86\xdd"), (b"\x81\x00", b"\x88\xa8")
_PPPOE, _PPP_IP = b"\x88\x64", (b"\x00\x21", b"\x00\x57")


class Record(NamedTuple):
    time: float
    packet: bytes  # This is empty if the frame holds no IP.


class _Interface(NamedTuple):
    link: int
    tick: float


class CaptureReader:
    """Refuses a file of another format at once, and a damaged one when reading reaches the damage."""

    def __init__(self, file: BinaryIO, name: str) -> None:
        self._file, self._name = file, name
        self.position = 0
        magic = self._read(4, may_end=True)
        if magic == _SECTION:
            self.records = self._pcapng()
            return
        for order in "<>":
            if magic and (tick := _PCAP_MAGIC.get(struct.unpack(order + "I", magic)[0])):
                link = struct.unpack(order + "16xI", self._read(20))[0] & 0xFFFF
                self.records = self._pcap(order, self._interface(link, tick))
                return
        hint = "unpack it first" if magic[:2] == b"\x1f\x8b" else "make one with `tcpdump -w`"
        raise ClatError(f"{name} is not a pcap or pcapng capture; {hint}")

    def _damaged(self, fault: str) -> ClatError:
        return ClatError(f"{self._name} is {fault} at byte {self.position}; the packets before that were translated")

    def _read(self, size: int, may_end: bool = False) -> bytes:
        if not 0 <= size <= MAX_RECORD:
            raise self._damaged("damaged")
        data = self._file.read(size)
        self.position += len(data)
        if len(data) < size and (data or not may_end):
            raise self._damaged("cut off")
        return data

    def _interface(self, link: int, tick: float) -> _Interface:
        if link not in _RAW_LINKS and link not in _FRAMED_LINKS:
            raise ClatError(f"{self._name} has link type {link}; capture Ethernet, raw IP or Linux cooked (-i any)")
        return _Interface(link, tick)

    def _pcap(self, order: str, interface: _Interface) -> Iterator[Record]:
        while header := self._read(16, may_end=True):
            seconds, ticks, size, _ = struct.unpack(order + "IIII", header)
            yield Record(seconds + ticks * interface.tick, _ip_packet(interface.link, self._read(size)))

    def _pcapng(self) -> Iterator[Record]:
        kind, order, time = _SECTION, "<", 0.0
        interfaces: list[_Interface] = []
        while kind:
            start = self._read(8)
            if kind == _SECTION:
                order = "<" if start[4:] == _BYTE_ORDER.to_bytes(4, "little") else ">"
                interfaces = []
            number, size = struct.unpack(order + "II", kind + start[:4])
            rest = start[4:] + self._read(size - 12)
            if rest[-4:] != start[:4] or len(interfaces) > MAX_INTERFACES:
                raise self._damaged("damaged")
            try:
                if number == _INTERFACE_BLOCK:
                    (link,) = struct.unpack_from(order + "H", rest)
                    interfaces.append(self._interface(link, _tick(order, rest[8:-4])))
                elif number == _SIMPLE_PACKET_BLOCK:
                    (size,) = struct.unpack_from(order + "I", rest)
                    yield Record(time, _ip_packet(interfaces[0].link, rest[4:-4][:size]))
                elif number in (_PACKET_BLOCK, _OLD_PACKET_BLOCK):
                    layout = "IIII" if number == _PACKET_BLOCK else "HxxIII"
                    index, high, low, size = struct.unpack_from(order + layout, rest)
                    time = (high << 32 | low) * interfaces[index].tick
                    yield Record(time, _ip_packet(interfaces[index].link, rest[20:-4][:size]))
            except (struct.error, IndexError):
                raise self._damaged("damaged") from None
            kind = self._read(4, may_end=True)


def _tick(order: str, options: bytes) -> float:
    """Returns the unit of an interface's timestamps in seconds, from its option if_tsresol."""
    at = 0
    while at + 4 < len(options):
        code, size = struct.unpack_from(order + "HH", options, at)
        if code == _RESOLUTION:
            base = 2.0 if options[at + 4] & 0x80 else 10.0
            exponent = options[at + 4] & 0x7F
            return base**-exponent
        at += 4 + ((size + 3) & ~3)  # Options are padded to four bytes.
    return 1e-6


def _ip_packet(link: int, frame: bytes) -> bytes:
    if link in _RAW_LINKS:
        return frame[_RAW_LINKS[link] :]
    at, start = _FRAMED_LINKS[link]
    while frame[at : at + 2] in _VLAN:
        at, start = start + 2, start + 4
    if frame[at : at + 2] == _PPPOE and frame[start + 6 : start + 8] in _PPP_IP:
        return frame[start + 8 :]
    return frame[start:] if frame[at : at + 2] in _IP else b""


class CaptureWriter:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        file.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 1 << 18, _RAW_IP))

    def write(self, time: float, packet: bytes) -> None:
        seconds, microseconds = divmod(round(time * 1e6), 1_000_000)
        self._file.write(struct.pack("<IIII", seconds & 0xFFFFFFFF, microseconds, len(packet), len(packet)) + packet)
