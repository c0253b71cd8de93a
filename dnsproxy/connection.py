"""Serves clients over TCP."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress

from dnsproxy.resolver import Resolver
from dnsproxy.wire import MAX_QUERY

MAX_CONNECTIONS = 128
MAX_PIPELINED = 16
MAX_UNSENT = 1 << 17
IDLE_LIMIT = 10
Connections = dict["Connection", None]  # This is an ordered set, which starts with the longest idle connection.


class Connection:
    """A client may pipeline its queries, and they are answered in any order (RFC 7766 §6.2.1.1)."""

    def __init__(self, peer: socket.socket, resolver: Resolver, connections: Connections) -> None:
        self._peer, self._resolver, self._connections = peer, resolver, connections
        self._loop = asyncio.get_running_loop()
        self._received, self._unsent = b"", b""
        self._pending, self._has_ended, self._is_advancing = 0, False, False
        self._timer = self._loop.call_later(IDLE_LIMIT, self.close)
        if len(connections) >= MAX_CONNECTIONS:
            resolver.counters.overloaded += 1
            # The longest idle connection is closed, and preferably one that awaits no answer.
            min(connections, key=lambda each: each._pending > 0).close()
        connections[self] = None
        peer.setblocking(False)
        peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._read()

    def close(self) -> None:
        if self in self._connections:
            del self._connections[self]
            self._timer.cancel()
            self._loop.remove_reader(self._peer)
            self._loop.remove_writer(self._peer)
            self._peer.close()

    def _attempt(self, action: Callable[[], None]) -> None:
        try:
            with suppress(BlockingIOError):
                action()
        except OSError:
            self.close()
        self._advance()

    def _read(self) -> None:
        def read() -> None:
            more = self._peer.recv(MAX_QUERY)
            self._received, self._has_ended = self._received + more, not more

        self._attempt(read)

    def _write(self) -> None:
        def write() -> None:
            self._unsent = self._unsent[self._peer.send(self._unsent) :]

        self._attempt(write)

    def _reply(self, answer: bytes) -> None:
        self._pending -= 1
        self._unsent += len(answer).to_bytes(2) + answer
        self._write()

    @property
    def _has_room(self) -> bool:
        return self in self._connections and self._pending < MAX_PIPELINED and not self._unsent

    def _advance(self) -> None:
        """Takes the queries that have arrived whole, and then decides what to wait for."""
        if self._is_advancing:  # An answer from the cache leads back here from within the loop below.
            return
        self._is_advancing = True
        while self._has_room and len(self._received) >= (end := 2 + int.from_bytes(self._received[:2])):
            query, self._received = self._received[2:end], self._received[end:]
            self._take(query)
        self._is_advancing = False
        is_finished = self._has_ended and not (self._pending or self._unsent)
        if is_finished or int.from_bytes(self._received[:2]) > MAX_QUERY or len(self._unsent) > MAX_UNSENT:
            self.close()
        if self in self._connections:
            if self._has_room and not self._has_ended:
                self._loop.add_reader(self._peer, self._read)
            else:
                self._loop.remove_reader(self._peer)
            if self._unsent:
                self._loop.add_writer(self._peer, self._write)
            else:
                self._loop.remove_writer(self._peer)

    def _take(self, query: bytes) -> None:
        """Only a whole query counts as activity, so that a client cannot hold a connection with single bytes."""
        self._timer.cancel()
        self._timer = self._loop.call_later(IDLE_LIMIT, self.close)
        self._connections[self] = self._connections.pop(self)
        self._resolver.counters.queries += 1
        self._pending += 1
        if not self._resolver.resolve(query, True, self._reply):
            self.close()
