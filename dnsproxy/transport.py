"""One question to one server, from a socket of its own, and so from a port that nobody can guess (RFC 5452 §9.2)."""

import asyncio
import os
import select
import socket
from collections.abc import Callable
from functools import lru_cache

from dnsproxy import wire
from dnsproxy.settings import Endpoint
from dnsproxy.wire import Query

BATCH = 64
Outcome = Callable[[bytes | None], None]  # None: the server cannot be reached


def open_socket(endpoint: Endpoint, kind: int) -> socket.socket:
    opened = socket.socket(
        socket.AF_INET6 if endpoint.address.version == 6 else socket.AF_INET, kind | socket.SOCK_NONBLOCK
    )
    try:
        if endpoint.interface:
            opened.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, endpoint.interface.encode())
        if endpoint.source:
            opened.bind((_text(endpoint.source), 0))
    except OSError:
        opened.close()
        raise
    return opened


_text = lru_cache(64)(str)


class Poller:
    """Watches the short-lived UDP sockets, at a fraction of what the event loop charges for each."""

    def __init__(self) -> None:
        self.epoll = select.epoll()
        self.waiting: dict[int, UdpQuestion] = {}
        self.mismatches = 0
        asyncio.get_running_loop().add_reader(self.epoll, self._poll)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self.epoll)
        self.epoll.close()

    def _poll(self) -> None:
        for fd, _ in self.epoll.poll(0, BATCH):
            if question := self.waiting.get(fd):
                question.read()


class UdpQuestion:
    __slots__ = ("_identifier", "_outcome", "_poller", "_query", "_socket")

    def __init__(self, poller: Poller, server: Endpoint, query: Query, outcome: Outcome) -> None:
        """Raises OSError where there is no way to the server."""
        self._poller, self._query, self._outcome, self._identifier = poller, query, outcome, os.urandom(2)
        self._socket = opened = open_socket(server, socket.SOCK_DGRAM)
        try:
            opened.connect((_text(server.address), server.port))
            opened.send(wire.for_upstream(query, self._identifier))
            poller.epoll.register(opened, select.EPOLLIN)
        except OSError:
            opened.close()
            raise
        poller.waiting[opened.fileno()] = self

    def repeat(self) -> None:
        try:
            self._socket.send(wire.for_upstream(self._query, self._identifier))
        except OSError:
            return  # the look-up's own deadline deals with it

    def read(self) -> None:
        try:
            answer = self._socket.recv(0xFFFF)
        except BlockingIOError:
            return
        except OSError:
            self._outcome(None)
            return
        if wire.answers(answer, self._query, self._identifier):
            self._outcome(answer)
        else:
            self._poller.mismatches += 1

    def close(self) -> None:
        if self._poller.waiting.pop(self._socket.fileno(), None):
            self._socket.close()


class TcpQuestion:
    def __init__(self, server: Endpoint, query: Query, outcome: Outcome) -> None:
        self._task = asyncio.create_task(self._ask(server, query, outcome))

    def repeat(self) -> None:
        """TCP does that itself."""

    def close(self) -> None:
        self._task.cancel()

    async def _ask(self, server: Endpoint, query: Query, outcome: Outcome) -> None:
        loop, identifier, received = asyncio.get_running_loop(), os.urandom(2), b""
        try:
            with open_socket(server, socket.SOCK_STREAM) as connection:
                await loop.sock_connect(connection, (_text(server.address), server.port))
                await loop.sock_sendall(connection, len(query.data).to_bytes(2) + identifier + query.data[2:])
                while len(received) < 2 + int.from_bytes(received[:2]):
                    if not (more := await loop.sock_recv(connection, 0x10001)):
                        raise ConnectionResetError
                    received += more
        except OSError:
            received = b""
        answer = received[2 : 2 + int.from_bytes(received[:2])]
        outcome(answer if wire.answers(answer, query, identifier) else None)
