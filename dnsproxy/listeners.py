"""The sockets that clients talk to."""

import asyncio
import socket
from contextlib import suppress
from functools import partial
from typing import Any

from dnsproxy.client_acl import ClientAcl
from dnsproxy.connection import Connection, Connections
from dnsproxy.settings import Endpoint
from dnsproxy.sockets import Outbox, open_socket
from dnsproxy.wire import MAX_QUERY

BATCH, ACCEPT_BATCH = 128, 16
_IP_PKTINFO, _IP_FREEBIND = 8, 15


def bound_socket(endpoint: Endpoint, kind: int) -> socket.socket:
    opened = open_socket(endpoint, kind, socket.socket)
    try:
        if endpoint.address.version == 6:
            opened.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
        opened.setsockopt(socket.IPPROTO_IP, _IP_FREEBIND, bool(endpoint.interface))  # it may still be tentative
        opened.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, kind == socket.SOCK_STREAM)
        opened.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, MAX_QUERY if kind == socket.SOCK_STREAM else 1 << 20)
        opened.bind(endpoint.place)
        if kind == socket.SOCK_STREAM:
            opened.listen(1024)
    except OSError:
        opened.close()
        raise
    return opened


class Listener:
    """UDP and TCP on one address. Raises OSError if either cannot be had."""

    def __init__(self, endpoint: Endpoint, door: ClientAcl, connections: Connections) -> None:
        self._door, self._connections, self._loop = door, connections, asyncio.get_running_loop()
        self._outbox = Outbox(self._send)
        self._udp = bound_socket(endpoint, socket.SOCK_DGRAM)
        try:
            self._tcp = bound_socket(endpoint, socket.SOCK_STREAM)
        except OSError:
            self._udp.close()
            raise
        if endpoint.address.is_unspecified:
            option = (
                (socket.IPPROTO_IP, _IP_PKTINFO)
                if endpoint.address.version == 4
                else (socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO)
            )
            self._udp.setsockopt(*option, 1)
        self._loop.add_reader(self._udp, self._read_wildcard if endpoint.address.is_unspecified else self._read)
        self._loop.add_reader(self._tcp, self._accept)

    def close(self) -> None:
        for each in self._udp, self._tcp:
            self._loop.remove_reader(each)
            each.close()

    def _read(self) -> None:
        """The hot loop: everything that it needs is a local."""
        door, resolver, receive = self._door, self._door.resolver, self._udp.recvfrom
        resolver.cache.tick(int(self._loop.time()))
        known, ready, hits, others = door.known, resolver.cache.ready.get, [], []
        with suppress(OSError):
            for _ in range(BATCH):
                data, client = datagram = receive(MAX_QUERY)
                if client[0] not in known and not door.admits(client[0]):
                    continue
                if answer := ready(data[2:]):
                    hits.append((data[:2] + answer, client))
                else:
                    others.append(datagram)
        self._send(hits)
        for data, client in others:
            resolver.resolve(data, False, partial(self._reply, client))
        resolver.counters.queries += len(hits) + len(others)
        resolver.counters.cache_hits += len(hits)

    def _reply(self, client: Any, answer: bytes) -> None:
        self._outbox.add((answer, client))

    def _send(self, datagrams: list[tuple[bytes, Any]]) -> None:
        send = self._udp.sendto
        for answer, client in datagrams:
            try:
                send(answer, client)
            except OSError:
                continue

    def _read_wildcard(self) -> None:
        """The answer must come from the address that was asked."""

        def reply(asked: list[tuple[int, int, bytes]], client: Any, answer: bytes) -> None:
            with suppress(OSError):
                self._udp.sendmsg([answer], asked, 0, client)

        with suppress(OSError):
            for _ in range(BATCH):
                data, asked, _, client = self._udp.recvmsg(MAX_QUERY, 64)
                if self._door.admits(client[0]):
                    self._door.resolver.counters.queries += 1
                    self._door.resolver.resolve(data, False, partial(reply, asked, client))

    def _accept(self) -> None:
        with suppress(OSError):
            for _ in range(ACCEPT_BATCH):
                connection, client = self._tcp.accept()
                if self._door.admits(client[0]):
                    Connection(connection, self._door.resolver, self._connections)
                else:
                    connection.close()
