"""One query on its way upstream: whom to ask, when to ask the next, and when to give up."""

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
        clock: Callable[[], float],
        late: Callable[["Lookup"], None],
        done: Callable[["Lookup", bytes | None], None],
    ) -> None:
        self.query, self.by_tcp, self.waiters = first.query, by_tcp, [first]
        self.is_hopeless = False  # every server has been silent lately
        self.asked: dict[Upstream, tuple[UdpQuestion | TcpQuestion, float]] = {}
        self._servers, self._poller, self._late, self._done = servers, poller, late, done
        self._clock, self._deadline, self._next_step = clock, 0.0, Lookup._on_silence
        self._uses_tcp = by_tcp
        self._second_best: bytes | None = None  # a failure or a truncated answer

    def start(self) -> None:
        self._began = now = self._clock()
        servers, at_once = ranked(self._servers, now)
        self._untried = deque(servers)
        self.is_hopeless = servers[0].is_down and all(each.is_down for each in servers) if servers else True
        self._ask_next(at_once)

    def finish(self, answer: bytes | None) -> None:
        self._forget_questions()
        self._done(self, answer)

    def _forget_questions(self) -> None:
        for question, _ in self.asked.values():
            question.close()
        self.asked.clear()

    def check_time(self, now: float) -> None:
        if self.asked and now >= self._deadline:
            self._next_step(self)

    def _ask_next(self, count: int = 1) -> None:
        now, server = self._clock(), None
        while self._untried and count:
            server = self._untried.popleft()
            server.tried_at, outcome = now, partial(self._on_outcome, server)
            if self._uses_tcp:
                self.asked[server] = TcpQuestion(server.endpoint, self.query, outcome), now
            else:
                self.asked[server] = UdpQuestion(self._poller, server.endpoint, self.query, outcome), now
            count -= 1
        if not self.asked:
            self.finish(self._second_best)
        elif server and self._untried:
            self._deadline, self._next_step = now + server.patience, Lookup._on_impatience
        else:
            self._deadline = self._began + (LONGEST_WAIT if self.is_hopeless else LATE_AFTER)
            self._next_step = Lookup._on_late

    def _on_impatience(self) -> None:
        for server, (_, since) in self.asked.items():
            server.is_failing |= server.heard_at < since  # rather than slow with this one name
        self._ask_next()

    def _on_late(self) -> None:
        for question, _ in self.asked.values():
            question.repeat()
        self._deadline, self._next_step = self._began + GIVE_UP_AFTER, Lookup._on_silence
        self._late(self)

    def _on_silence(self) -> None:
        for server, (_, since) in self.asked.items():
            if server.heard_at < since:
                server.is_failing = server.is_down = True
        self.finish(self._second_best)

    def _on_outcome(self, server: Upstream, answer: bytes | None) -> None:
        question, since = self.asked.pop(server)
        question.close()
        now = self._clock()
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
