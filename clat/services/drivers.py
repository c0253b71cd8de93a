"""Gives a protocol its sockets and its timer."""

import asyncio
import socket
import sys
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from ipaddress import IPv6Address
from typing import TypeVar

from clat.kernel.system import now
from clat.model.plan import Interface
from clat.services.machine import Send, StateMachine
from clat.services.sockets import udp_socket
from clat.wire import nd
from clat.wire.cursor import Malformed

T = TypeVar("T")
BATCH, MAX_MESSAGE, MAX_OPEN_QUESTIONS = 16, 8192, 8
Receiver = Callable[[bytes, IPv6Address, float], None]


@dataclass
class Reports:
    """How drivers tell the agent."""

    changed: Callable[[], None]
    malformed: Counter[str] = field(default_factory=Counter)


class Driver:
    """Sends through its first socket. With none, each message gets a fresh one, and so a port that nobody can guess."""

    def __init__(
        self, name: str, machine: StateMachine, port: Interface, reports: Reports, own: socket.socket | None = None
    ):
        self._name, self._machine, self.port, self._reports, self._own = name, machine, port, reports, own
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._listeners: list[socket.socket] = []
        self._questions: deque[socket.socket] = deque()
        if own:
            self.listen(own, machine.receive)

    def listen(self, listener: socket.socket, receive: Receiver) -> None:
        self._listeners.append(listener)
        self._loop.add_reader(listener, self._read, listener, receive)

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        for each in (*self._listeners, *self._questions):
            self._discard(each)

    def step(self) -> None:
        """Whoever calls this looks at the machine afterwards."""
        for message in self._machine.poll(now()):
            self.send(message)
        if self._timer:
            self._timer.cancel()
        self._timer = self._loop.call_later(min(max(0.0, self._machine.deadline - now()), 86400), self._on_timer)

    def send(self, message: Send) -> None:
        target = str(message.to), message.port, 0, self.port.index
        with suppress(OSError):  # as good as lost on the wire; the protocol tries again
            if self._own:
                self._own.sendto(message.data, target)
                return
            self._questions.append(fresh := udp_socket(self.port, message.source))
            if len(self._questions) > MAX_OPEN_QUESTIONS:
                self._discard(self._questions.popleft())
            fresh.connect(target)
            self._loop.add_reader(fresh, self._read, fresh, self._machine.receive)
            fresh.send(message.data)

    def _discard(self, each: socket.socket) -> None:
        self._loop.remove_reader(each)
        each.close()

    def _on_timer(self) -> None:
        self.step()
        self._reports.changed()

    def _read(self, source: socket.socket, receive: Receiver) -> None:
        for _ in range(BATCH):
            try:
                data, hop_limits, _, origin = source.recvmsg(MAX_MESSAGE, 64)
                sender = IPv6Address(origin[0].partition("%")[0] if source.family == socket.AF_INET6 else 0)
                if any(int.from_bytes(value, sys.byteorder) != nd.HOP_LIMIT for _, _, value in hop_limits):
                    raise Malformed  # it has crossed a router (RFC 4861 §6.1)
                receive(data, sender, now())
            except Malformed:
                self._reports.malformed[self._name] += 1
            except OSError:
                break
        self._on_timer()


class Drivers:
    """Named drivers, each restarted when its port or its task changes."""

    def __init__(self) -> None:
        self._tasks: dict[str, object] = {}
        self.running: dict[str, Driver] = {}

    def run(
        self, name: str, port: Interface | None, task: T | None, start: Callable[[Interface, T], Driver | None]
    ) -> None:
        if self._tasks.get(name) != (port, task):
            self.stop(name)
            if port and task:
                if driver := start(port, task):
                    self.running[name] = driver
                self._tasks[name] = port, task
        if name in self.running:  # also since timers stand still in a suspend, and the clock does not
            self.running[name].step()

    def finish(self, name: str) -> bool:
        """Closes a driver whose task is done, so that the same task does not start it again."""
        if driver := self.running.pop(name, None):
            driver.close()
        return bool(driver)

    def stop(self, *names: str) -> None:
        for name in names or list(self._tasks):
            self.finish(name)
            self._tasks.pop(name, None)
