"""One query on its way upstream: whom to ask, when to ask the next, and when to give up."""

import asyncio
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from dnsproxy.transport import Poller, TcpQuestion, UdpQuestion
from dnsproxy.upstreams import LONGEST_WAIT, Upstream, ranked
from dnsproxy.wire import REFUSED, SAFE_UDP_SIZE, SERVFAIL, TRUNCATED, Query

LATE_AFTER, GIVE_UP_AFTER = 1.8, 4.0  # RFC 8767 §5; clients ask again after 5 s


class Waiter(NamedTuple):
    query: Query
    limit: int
    reply: Callable[[bytes], None]


class Lookup:
    """Calls `late` once if the answer is slow, and in any case `done`, with None if nobody answered."""

    def __init__(
        self,
        first: Waiter,
        by_tcp: bool,
        servers: list[Upstream],
        poller: Poller,
        late: Callable[["Lookup"], None],
        done: Callable[["Lookup", bytes | None], None],
    ) -> None:
        self.query, self.by_tcp, self.waiters = first.query, by_tcp, [first]
        self.is_hopeless = False  # every server has been silent lately
        self.asked: dict[Upstream, tuple[UdpQuestion | TcpQuestion, float]] = {}
        self._servers, self._poller, self._late, self._done = servers, poller, late, done
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._uses_tcp = by_tcp
        self._second_best: bytes | None = None  # a failure or a truncated answer

    def start(self) -> None:
        self._began = now = self._loop.time()
        servers, at_once = ranked(self._servers, now)
        self._untried = deque(servers)
        self.is_hopeless = servers[0].is_down and all(each.is_down for each in servers) if servers else True
        self._ask_next(at_once)

    def finish(self, answer: bytes | None) -> None:
        self._forget_questions()
        self._done(self, answer)

    def _forget_questions(self) -> None:
        if self._timer:
            self._timer.cancel()
        for question, _ in self.asked.values():
            question.close()
        self.asked.clear()

    def _set_timer(self, when: float, action: Callable[[], None]) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = self._loop.call_at(when, action)

    def _ask_next(self, count: int = 1) -> None:
        now, server = self._loop.time(), None
        while self._untried and count:
            server = self._untried.popleft()
            server.tried_at, outcome = now, partial(self._on_outcome, server)
            try:
                if self._uses_tcp:
                    self.asked[server] = TcpQuestion(server.endpoint, self.query, outcome), now
                else:
                    self.asked[server] = UdpQuestion(self._poller, server.endpoint, self.query, outcome), now
                count -= 1
            except OSError:
                server.is_failing = True
        if not self.asked:
            self.finish(self._second_best)
        elif server and self._untried:
            self._set_timer(now + server.patience, self._on_impatience)
        else:
            self._set_timer(self._began + (LONGEST_WAIT if self.is_hopeless else LATE_AFTER), self._on_late)

    def _on_impatience(self) -> None:
        for server, (_, since) in self.asked.items():
            server.is_failing |= server.heard_at < since  # rather than slow with this one name
        self._ask_next()

    def _on_late(self) -> None:
        for question, _ in self.asked.values():
            question.repeat()
        self._set_timer(self._began + GIVE_UP_AFTER, self._on_silence)
        self._late(self)

    def _on_silence(self) -> None:
        for server, (_, since) in self.asked.items():
            if server.heard_at < since:
                server.is_failing = server.is_down = True
        self.finish(self._second_best)

    def _on_outcome(self, server: Upstream, answer: bytes | None) -> None:
        question, since = self.asked.pop(server)
        question.close()
        now = self._loop.time()
        if answer and answer[3] & 15 != REFUSED:
            server.answered(now - since, now)
        else:
            server.is_failing = True
        if not answer or answer[3] & 15 in (SERVFAIL, REFUSED):
            self._second_best = self._second_best or answer
            self._ask_next()
        elif answer[2] & TRUNCATED and not self._uses_tcp and self._has_room_for_more():
            self._forget_questions()
            self._uses_tcp, self._second_best = True, answer
            self._untried.appendleft(server)
            self._ask_next()
        else:
            self.finish(answer)

    def _has_room_for_more(self) -> bool:
        return any(waiter.limit > min(self.query.limit, SAFE_UDP_SIZE) for waiter in self.waiters)
