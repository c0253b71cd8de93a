"""Takes one query upstream. It decides which server to ask, when to ask the next, and when to give up."""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from dnsproxy.transport import Poller, TcpQuery, UdpQuery
from dnsproxy.upstreams import LONGEST_WAIT, Upstream, ranked
from dnsproxy.wire import REFUSED, SAFE_UDP_SIZE, SERVFAIL, TRUNCATED, Query

LATE_AFTER, GIVE_UP_AFTER = 1.8, 4.0  # The first is from RFC 8767 §5. Clients ask again after 5 s.


class Waiter(NamedTuple):
    query: Query
    limit: int
    reply: Callable[[bytes], None]


class Lookup:
    """Calls `late` once if the answer is slow. It always calls `done` in the end, with None if no server answered."""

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
        self.all_servers_down = False  # If every server has been silent lately, clients are told so sooner.
        self.asked: dict[Upstream, tuple[UdpQuery | TcpQuery, float]] = {}
        self._servers, self._poller, self._late, self._done = servers, poller, late, done
        self._clock, self._deadline, self._next_step = clock, 0.0, Lookup._on_silence
        self._uses_tcp = by_tcp
        # A failure or a truncated answer is kept in case nothing better comes.
        self._fallback_answer: bytes | None = None

    def start(self) -> None:
        self._began = now = self._clock()
        servers, at_once = ranked(self._servers, now)
        self._untried = deque(servers)
        self.all_servers_down = servers[0].is_down and all(each.is_down for each in servers) if servers else True
        self._ask_next(at_once)

    def finish(self, answer: bytes | None) -> None:
        self._close_queries()
        self._done(self, answer)

    def _close_queries(self) -> None:
        for sent, _ in self.asked.values():
            sent.close()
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
                self.asked[server] = TcpQuery(server.endpoint, self.query, outcome), now
            else:
                self.asked[server] = UdpQuery(self._poller, server.endpoint, self.query, outcome), now
            count -= 1
        if not self.asked:
            self.finish(self._fallback_answer)
        elif server and self._untried:
            self._deadline, self._next_step = now + server.timeout, Lookup._on_timeout
        else:
            self._deadline = self._began + (LONGEST_WAIT if self.all_servers_down else LATE_AFTER)
            self._next_step = Lookup._on_late

    def _on_timeout(self) -> None:
        for server, (_, since) in self.asked.items():
            # A server that has answered other queries meanwhile is only slow with this one name.
            if server.heard_at < since:
                server.is_failing = True
        self._ask_next()

    def _on_late(self) -> None:
        for sent, _ in self.asked.values():
            sent.transmit()
        self._deadline, self._next_step = self._began + GIVE_UP_AFTER, Lookup._on_silence
        self._late(self)

    def _on_silence(self) -> None:
        for server, (_, since) in self.asked.items():
            if server.heard_at < since:
                server.is_failing = server.is_down = True
        self.finish(self._fallback_answer)

    def _on_outcome(self, server: Upstream, answer: bytes | None) -> None:
        sent, since = self.asked.pop(server)
        sent.close()
        now = self._clock()
        if answer and answer[3] & 15 != REFUSED:
            server.answered(now - since, now)
        else:
            server.is_failing = True
        if not answer or answer[3] & 15 in (SERVFAIL, REFUSED):
            self._fallback_answer = self._fallback_answer or answer
            self._ask_next()
        elif answer[2] & TRUNCATED and not self._uses_tcp and self._has_room_for_more():
            self._close_queries()
            self._uses_tcp, self._fallback_answer = True, answer
            self._untried.appendleft(server)
            self._ask_next()
        else:
            self.finish(answer)

    def _has_room_for_more(self) -> bool:
        """Asking again by TCP helps only if a client accepts more than we announced upstream."""
        return any(waiter.limit > min(self.query.limit, SAFE_UDP_SIZE) for waiter in self.waiters)
