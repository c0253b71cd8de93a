"""Moves packets from the TUN through the Python translator and back."""

import os
import time
from io import FileIO

from clat.datapath.gro import Gro
from clat.datapath.in_place import FRAME_AT, PACKET_AT, InPlaceTranslator, frame_buffer
from clat.datapath.offload import NO_OFFLOAD, wire_packets
from clat.xlat.drops import Drop, Reason
from clat.xlat.translator import PacketFunction, Translator

BATCH = 64  # packets for each wake-up, so that a flood starves nothing else
_LINK_MULTICAST = b"\xff\x02"


class TunReader:
    def __init__(self, fd: int, translator: PacketFunction) -> None:
        self._read_into = FileIO(fd, closefd=False).readinto  # cheaper than readv, and an empty queue raises nothing
        self._buffer = frame_buffer()
        self._send = _Outlet(fd, translator).send
        self._trains = (Gro(4, self._send), Gro(6, self._send)) if isinstance(translator, Translator) else ()

    def drain(self) -> None:
        """Raises OSError if the device is gone. No packet waits for one that has yet to come."""
        read_into, buffer, trains = self._read_into, self._buffer, self._trains
        room = memoryview(buffer)[FRAME_AT:]
        try:
            for _ in range(BATCH):
                if not (size := read_into(room)):
                    return
                if not (trains and trains[buffer[PACKET_AT] >= 0x60].takes(buffer, FRAME_AT + size)):
                    self._send(buffer, FRAME_AT + size)
        finally:
            for train in trains:
                train.leave()


class _Outlet:
    """Apart from the pump, so that no cycle keeps an old table alive."""

    def __init__(self, fd: int, translator: PacketFunction) -> None:
        self._fd, self._translator = fd, translator
        self._express = InPlaceTranslator(translator) if isinstance(translator, Translator) else None

    def send(self, buffer: bytearray, end: int) -> None:
        if express := self._express:
            start = express.to_ipv6(buffer, end) if buffer[PACKET_AT] < 0x60 else express.to_ipv4(buffer, end)
            if start >= 0:
                return self._write(memoryview(buffer)[start:end])
        return self._translate_in_full(bytes(buffer[FRAME_AT:end]))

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
