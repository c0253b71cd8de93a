"""One question to one server, with a random ID and from a fresh port that nobody can guess (RFC 5452 §9.2)."""

import asyncio
import os
import select
import socket
import time
from collections.abc import Callable

from dnsproxy import wire
from dnsproxy.settings import Endpoint
from dnsproxy.sockets import Outbox, open_socket
from dnsproxy.wire import Query

BATCH = 128
# A port costs more than the rest of a look-up. Above this many questions a second, a few that leave together share one.
BUSY_RATE, MAX_SHARING = 2000, 8
Outcome = Callable[[bytes | None], None]  # None: the server cannot be reached


class UdpQuestion:
    __slots__ = ("channel", "identifier", "outcome", "query", "server")

    def __init__(self, poller: "Poller", server: Endpoint, query: Query, outcome: Outcome) -> None:
        self.server, self.query, self.identifier = server, query, os.urandom(2)
        self.outcome: Outcome | None = outcome  # None once closed
        self.channel: Channel | None = None
        poller.outbox.add(self)

    def repeat(self) -> None:
        if self.channel:
            self.channel.send(self)

    def end(self, answer: bytes | None) -> None:
        if self.outcome:
            self.outcome(answer)

    def close(self) -> None:
        if self.channel:
            self.channel.release(self)
        self.channel = self.outcome = None


class Channel:
    """A connected socket, which lasts as long as its questions."""

    def __init__(self, poller: "Poller", server: Endpoint) -> None:
        self._poller, self.server = poller, server
        self.questions: dict[bytes, UdpQuestion] = {}
        self._socket = opened = open_socket(server, socket.SOCK_DGRAM, socket.SocketType)  # without its costly wrapper
        try:
            opened.connect(server.place)
            poller.epoll.register(opened, select.EPOLLIN)
        except OSError:
            opened.close()
            raise
        poller.channels[opened.fileno()] = self

    def send(self, question: UdpQuestion) -> None:
        try:
            self._socket.send(wire.for_upstream(question.query, question.identifier))
        except OSError:
            self._poller.failed.add(self)

    def read(self, arrived: list[tuple[UdpQuestion, bytes]]) -> None:
        try:
            for _ in self.questions:
                answer = self._socket.recv(0xFFFF)
                question = self.questions.get(answer[:2])
                if question and wire.answers(answer, question.query, question.identifier):
                    arrived.append((question, answer))
                else:
                    self._poller.mismatches += 1
        except BlockingIOError:
            return
        except OSError:
            self._poller.failed.add(self)

    def release(self, question: UdpQuestion) -> None:
        del self.questions[question.identifier]
        if not self.questions:
            del self._poller.channels[self._socket.fileno()]
            self._socket.close()


class Poller:
    """Watches the short-lived sockets, at a fraction of what the event loop charges for each."""

    def __init__(self) -> None:
        self.epoll, self.outbox, self.failed = select.epoll(), Outbox(self._send), Outbox(self._fail)
        self.channels: dict[int, Channel] = {}
        self.mismatches = self._second = self._rate = self._last_rate = 0
        asyncio.get_running_loop().add_reader(self.epoll, self._poll)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self.epoll)
        self.epoll.close()

    def _send(self, questions: list[UdpQuestion]) -> None:
        if (second := int(time.monotonic())) != self._second:
            self._second, self._last_rate, self._rate = second, self._rate * (second == self._second + 1), 0
        self._rate += len(questions)
        sharing, channel = MAX_SHARING if max(self._rate, self._last_rate) > BUSY_RATE else 1, None
        for question in [each for each in questions if each.outcome]:
            has_room = channel and channel.server is question.server and len(channel.questions) < sharing
            try:
                if not (channel and has_room) or question.identifier in channel.questions:
                    channel = Channel(self, question.server)
                question.channel, channel.questions[question.identifier] = channel, question
            except OSError:
                asyncio.get_running_loop().call_soon(question.end, None)
        for question in questions:
            question.repeat()

    def _fail(self, channels: list[Channel]) -> None:
        for question in [each for channel in channels for each in channel.questions.values()]:
            question.end(None)

    def _poll(self) -> None:
        arrived: list[tuple[UdpQuestion, bytes]] = []
        for fd, _ in self.epoll.poll(0, BATCH):
            self.channels[fd].read(arrived)
        for question, answer in arrived:
            question.end(answer)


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
            with open_socket(server, socket.SOCK_STREAM, socket.socket) as connection:
                await loop.sock_connect(connection, server.place)
                await loop.sock_sendall(connection, len(query.data).to_bytes(2) + identifier + query.data[2:])
                while len(received) < 2 + int.from_bytes(received[:2]):
                    if not (more := await loop.sock_recv(connection, 0x10001)):
                        raise ConnectionResetError
                    received += more
        except OSError:
            received = b""
        answer = received[2 : 2 + int.from_bytes(received[:2])]
        outcome(answer if wire.answers(answer, query, identifier) else None)
