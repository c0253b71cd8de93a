"""Moves packets from the TUN through the Python translator and back."""

import os
import time
from io import FileIO

from clat.datapath.express import FRAME_AT, PACKET_AT, Express
from clat.datapath.offload import NO_OFFLOAD, wire_packets
from clat.xlat.drops import Drop, Reason
from clat.xlat.translator import PacketFunction, Translator

BATCH = 64  # packets for each wake-up, so that a flood starves nothing else
_LINK_MULTICAST = b"\xff\x02"


def _no_lane(end: int) -> int:
    return -1


class Pump:
    def __init__(self, fd: int, translator: PacketFunction) -> None:
        self._fd = fd
        self._read_into = FileIO(fd, closefd=False).readinto  # cheaper than readv, and an empty queue raises nothing
        self._translator = translator
        self._buffer = bytearray(PACKET_AT + 40 + 0xFFFF)
        express = Express(translator, self._buffer) if isinstance(translator, Translator) else None
        self._lanes = (express.to_ipv6, express.to_ipv4) if express else (_no_lane, _no_lane)

    def drain(self) -> None:
        """Raises OSError if the device is gone."""
        read_into, buffer, view = self._read_into, self._buffer, memoryview(self._buffer)
        (to_ipv6, to_ipv4), room = self._lanes, view[FRAME_AT:]
        for _ in range(BATCH):
            if not (size := read_into(room)):
                return
            end = FRAME_AT + size
            start = to_ipv6(end) if buffer[PACKET_AT] < 0x60 else to_ipv4(end)
            if start >= 0:
                self._write(view[start:end])
            else:
                self._translate_in_full(bytes(view[FRAME_AT:end]))

    def _translate_in_full(self, frame: bytes) -> None:
        now = time.monotonic()
        try:
            for packet in wire_packets(frame):
                if packet[0] >> 4 == 6 and packet[24:26] == _LINK_MULTICAST:
                    continue  # the kernel's own chatter on any link; nobody's traffic
                for result in self._translator.translate(packet, now):
                    self._write(NO_OFFLOAD + result)
        except Drop as drop:
            self._translator.observer.dropped(drop.reason, None)

    def _write(self, frame: bytes | memoryview) -> None:
        try:
            os.write(self._fd, frame)
        except OSError:
            self._translator.observer.dropped(Reason.DEVICE_REFUSED, None)
