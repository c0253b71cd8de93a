"""These socket helpers serve both the listeners and the queries to upstream servers."""

import asyncio
import socket
from collections.abc import Callable
from typing import Generic, TypeVar

from dnsproxy.settings import Endpoint

S = TypeVar("S", bound=socket.SocketType)
T = TypeVar("T")


def open_socket(endpoint: Endpoint, kind: int, make: Callable[[int, int], S]) -> S:
    opened = make(socket.AF_INET6 if ":" in endpoint.sockaddr[0] else socket.AF_INET, kind | socket.SOCK_NONBLOCK)
    try:
        if endpoint.interface:
            opened.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, endpoint.interface.encode())
        if endpoint.source_sockaddr:
            opened.bind(endpoint.source_sockaddr)
    except OSError:
        opened.close()
        raise
    return opened


class Outbox(Generic[T]):
    """Sends at the end of this turn of the event loop. Back to back, many datagrams wake their receiver only once."""

    def __init__(self, send: Callable[[list[T]], None]) -> None:
        self._send, self._loop = send, asyncio.get_running_loop()
        self._items: list[T] = []

    def add(self, item: T) -> None:
        if not self._items:
            self._loop.call_soon(self._flush)
        self._items.append(item)

    def _flush(self) -> None:
        items, self._items = self._items, []
        self._send(items)
