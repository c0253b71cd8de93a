"""Opens and reads the sockets that clients talk to."""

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
        # An interface's address may still be tentative, and only IP_FREEBIND allows binding to it then.
        opened.setsockopt(socket.IPPROTO_IP, _IP_FREEBIND, bool(endpoint.interface))
        opened.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, kind == socket.SOCK_STREAM)
        opened.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, MAX_QUERY if kind == socket.SOCK_STREAM else 1 << 20)
        opened.bind(endpoint.sockaddr)
        if kind == socket.SOCK_STREAM:
            opened.listen(1024)
    except OSError:
        opened.close()
        raise
    return opened


class Listener:
    """Listens for UDP and TCP on one address. It raises OSError if either socket cannot be bound."""

    def __init__(self, endpoint: Endpoint, acl: ClientAcl, connections: Connections) -> None:
        self._acl, self._connections, self._loop = acl, connections, asyncio.get_running_loop()
        self._outbox = Outbox(self._send)
        self._udp = bound_socket(endpoint, socket.SOCK_DGRAM)
        try:
            self._tcp = bound_socket(endpoint, socket.SOCK_STREAM)
        except OSError:
            self._udp.close()
            raise
        if endpoint.address.is_unspecified:
            if endpoint.address.version == 4:
                self._udp.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
            else:
                self._udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
        self._loop.add_reader(self._udp, self._read_wildcard if endpoint.address.is_unspecified else self._read)
        self._loop.add_reader(self._tcp, self._accept)

    def close(self) -> None:
        for each in self._udp, self._tcp:
            self._loop.remove_reader(each)
            each.close()

    def _read(self) -> None:
        """This is the hot loop, so it keeps all that it needs in local variables."""
        acl, resolver, receive = self._acl, self._acl.resolver, self._udp.recvfrom
        resolver.cache.tick(int(self._loop.time()))
        known, ready, hits, others = acl.known, resolver.cache.ready.get, [], []
        with suppress(OSError):
            for _ in range(BATCH):
                data, client = datagram = receive(MAX_QUERY)
                if client[0] not in known and not acl.admits(client[0]):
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
        """On a wildcard address, each answer must name the query's destination as its source."""

        def reply(packet_info: list[tuple[int, int, bytes]], client: Any, answer: bytes) -> None:
            with suppress(OSError):
                self._udp.sendmsg([answer], packet_info, 0, client)

        with suppress(OSError):
            for _ in range(BATCH):
                data, packet_info, _, client = self._udp.recvmsg(MAX_QUERY, 64)
                if self._acl.admits(client[0]):
                    self._acl.resolver.counters.queries += 1
                    self._acl.resolver.resolve(data, False, partial(reply, packet_info, client))

    def _accept(self) -> None:
        with suppress(OSError):
            for _ in range(ACCEPT_BATCH):
                connection, client = self._tcp.accept()
                if self._acl.admits(client[0]):
                    Connection(connection, self._acl.resolver, self._connections)
                else:
                    connection.close()
