"""A host on the Internet that keeps sending unsolicited datagrams to a LAN host."""

import select
import socket
import struct
import threading
import time
from contextlib import suppress
from typing import NamedTuple, Self

from clat.lab.network import Host, wait_for

PORT = 5001
_IP_FREEBIND = 15
_PAYLOAD = struct.Struct("=d16s")  # It holds the time of sending and the destination.


class Arrival(NamedTuple):
    sent_at: float
    destination: str


class Stranger:
    """`targets` maps each IPv6 destination to the source to use. It may be replaced at any time."""

    def __init__(self, sender: Host, receiver: Host, targets: dict[str, str], pause: float = 0.002) -> None:
        self.targets, self.turns = targets, 0
        self._sender, self._pause = sender, pause
        self._sockets: dict[str, socket.socket] = {}
        self._arrivals: list[Arrival] = []
        self._listener = receiver.socket(socket.AF_INET6, socket.SOCK_DGRAM)
        self._listener.bind(("::", PORT))  # It hears IPv4 too.
        self._stop, self._thread = threading.Event(), threading.Thread(target=self._run)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()
        for each in self._listener, *self._sockets.values():
            each.close()

    def arrivals(self, turns: int = 25) -> list[Arrival]:
        """Waits for some more turns, and returns what has got in since the last call."""
        last_turn = self.turns + turns
        wait_for(lambda: self.turns >= last_turn, "the stranger's datagrams")
        arrivals, self._arrivals = self._arrivals, []
        return arrivals

    def reached(self) -> set[str]:
        """Returns the destinations that the next few turns reach."""
        began = time.monotonic()
        return {each.destination for each in self.arrivals() if each.sent_at >= began}

    def _run(self) -> None:
        while not self._stop.wait(self._pause):
            for destination, source in self.targets.items():
                payload = _PAYLOAD.pack(time.monotonic(), socket.inet_pton(socket.AF_INET6, destination))
                with suppress(OSError):  # A fault may take the route away for a while.
                    self._socket(source).sendto(payload, (destination, PORT))
            self._receive()
            self.turns += 1

    def _socket(self, source: str) -> socket.socket:
        if source not in self._sockets:
            opened = self._sockets[source] = self._sender.socket(socket.AF_INET6, socket.SOCK_DGRAM)
            opened.setsockopt(socket.SOL_IP, _IP_FREEBIND, 1)
            opened.setblocking(False)
            opened.bind((source, 0))
        return self._sockets[source]

    def _receive(self) -> None:
        names = {socket.inet_pton(socket.AF_INET6, each): each for each in self.targets}
        while select.select([self._listener], [], [], 0)[0]:
            sent_at, packed = _PAYLOAD.unpack(self._listener.recv(_PAYLOAD.size))
            self._arrivals.append(Arrival(sent_at, names.get(packed, socket.inet_ntop(socket.AF_INET6, packed))))
