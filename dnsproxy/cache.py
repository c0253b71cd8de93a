"""Caches answers up to a size in bytes, and evicts the least recently used one. Time is in whole seconds."""

from collections import OrderedDict
from dataclasses import dataclass

from dnsproxy import wire
from dnsproxy.wire import NOERROR, NXDOMAIN, OPT, SOA, TRUNCATED, Query

LONGEST_TTL = 7 * 86400
STALE_TTL, STALE_FOR, RECHECK_AFTER = 30, 86400, 30  # RFC 8767 §4, §5
_ENTRY_COST, _TTL_COST, _READY_COST = 400, 130, 170  # Python needs this many bytes besides the data.
_READY_SHARE = 4  # A quarter of the cache's size is set aside for `Cache.ready`.


@dataclass(slots=True)
class Entry:
    answer: bytes
    ttls: list[tuple[int, int]]  # For each TTL field, this holds its offset and the second when it runs out.
    expires: int
    cost: int
    stale_until: int = 0  # After a refresh has failed, the stale answer is served at once until this second.

    def at(self, second: int) -> bytes:
        answer, is_stale = bytearray(self.answer), second >= self.expires
        for at, end in self.ttls:
            answer[at : at + 4] = (STALE_TTL if is_stale else end - second).to_bytes(4)
        return bytes(answer)


class Cache:
    def __init__(self) -> None:
        self._entries: OrderedDict[bytes, Entry] = OrderedDict()
        self.size = self._limit = 0
        # These are this second's UDP answers, keyed by the query without its ID. A repeat then needs no parsing.
        self.ready: dict[bytes, bytes] = {}
        self._ready_room = self._second = 0

    def __len__(self) -> int:
        return len(self._entries)

    def resize(self, limit: int) -> None:
        self._limit = limit
        while self.size > limit - limit // _READY_SHARE:
            self.size -= self._entries.popitem(last=False)[1].cost

    def clear(self) -> None:
        self._entries.clear()
        self.ready.clear()
        self.size = 0

    def tick(self, second: int) -> None:
        if second != self._second:
            self.ready.clear()
            self._second, self._ready_room = second, self._limit // _READY_SHARE

    def keep_ready(self, query: Query, reply: bytes) -> None:
        self._ready_room -= len(query.data) + len(reply) + _READY_COST
        if self._ready_room > 0:
            self.ready[query.data[2:]] = reply[2:]

    def find(self, key: bytes, second: int) -> Entry | None:
        """The entry that is returned may be stale."""
        entry = self._entries.get(key)
        if not entry or second >= entry.expires + STALE_FOR:
            return None
        self._entries.move_to_end(key)
        return entry

    def store(self, query: Query, answer: bytes, second: int) -> None:
        if answer[3] & 15 not in (NOERROR, NXDOMAIN) or answer[2] & TRUNCATED:
            return
        if old := self._entries.pop(query.key, None):
            self.size -= old.cost
        try:
            entry = _entry(query, answer, second)
        except wire.Malformed:
            return
        if entry:
            self._entries[query.key] = entry
            self.size += entry.cost
            self.resize(self._limit)


def _entry(query: Query, answer: bytes, second: int) -> Entry | None:
    """Returns None for an answer that must not be cached, such as a negative one without an SOA record."""
    found, answer_count = wire.records(answer, query.end), int.from_bytes(answer[6:8])
    if found and found[-1].type == OPT:  # Options belong to one exchange (RFC 6891 §6.2.1), so none is kept.
        opt = found.pop()
        has_options = opt.end > opt.at + 10
        if not query.opt_at or opt.ttl >> 24 or (has_options and query.has_cookie):
            return None
        answer = answer[: opt.at + 8] + b"\0\0"
    ttls, has_soa = [], False
    for index, (at, kind, ttl, end) in enumerate(found):
        if kind == SOA and index >= answer_count:  # RFC 2308 §5
            ttl, has_soa = min(ttl, int.from_bytes(answer[end - 4 : end])), True
        if kind == OPT or not ttl:
            return None
        ttls.append((at + 4, second + min(ttl, LONGEST_TTL)))
    if not has_soa and (not 0 < answer_count <= len(found) or answer[3] & 15 == NXDOMAIN):
        return None
    cost = len(query.key) + len(answer) + _ENTRY_COST + _TTL_COST * len(ttls)
    return Entry(answer, ttls, min(end for _, end in ttls), cost)
