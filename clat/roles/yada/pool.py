"""The local addresses that stand for hosts of other realms (§5)."""

import heapq
from dataclasses import dataclass
from ipaddress import IPv4Network
from typing import NamedTuple
from zlib import crc32

from clat.roles.drops import YadaReason
from clat.roles.yada.addresses import Double
from clat.xlat.drops import Drop


class Peer(NamedTuple):
    double: Double
    our_realm: int  # as the peer knows it, so that a reply to an anycast realm comes from there


@dataclass(slots=True)
class Entry:
    peer: Peer
    address: int
    until: float


class Pool:
    """An entry is safe for `hold` seconds past its TTL and its last packet. Then it stays until its place is needed."""

    def __init__(self, network: IPv4Network, hold: float) -> None:
        self.network, self.hold = network, hold
        self._addresses = range(int(network.network_address) + 1, int(network.broadcast_address))
        self._unseen = iter(self._addresses)
        self._by_peer: dict[Peer, Entry] = {}
        self._by_address: dict[int, Entry] = {}
        self._ends: list[tuple[float, int]] = []  # a heap, one item for each entry, which may have been used since

    def __contains__(self, address: int) -> bool:
        return address in self._addresses

    def usage(self, now: float) -> dict[str, int]:
        return {"held": sum(entry.until > now for entry in self._by_address.values()), "size": len(self._addresses)}

    def peer_at(self, address: int, now: float) -> Peer | None:
        entry = self._by_address.get(address)
        return self._keep(entry, now).peer if entry else None

    def find(self, peer: Peer) -> int | None:
        entry = self._by_peer.get(peer)
        return entry.address if entry else None

    def address_for(self, peer: Peer, now: float, ttl: int = 0) -> int:
        if not (entry := self._by_peer.get(peer)):
            entry = Entry(peer, self._free_address(peer, now), now + ttl + self.hold)
            self._by_peer[peer] = self._by_address[entry.address] = entry
            heapq.heappush(self._ends, (entry.until, entry.address))
        return self._keep(entry, now + ttl).address

    def _keep(self, entry: Entry, used_until: float) -> Entry:
        entry.until = max(entry.until, used_until + self.hold)
        return entry

    def _free_address(self, peer: Peer, now: float) -> int:
        """By a hash if it can, so that a peer mostly gets the same address after a restart."""
        usual = self._addresses[crc32(f"{peer.double},{peer.our_realm}".encode()) % len(self._addresses)]
        if usual not in self._by_address:
            return usual
        return next((each for each in self._unseen if each not in self._by_address), None) or self._reclaim(now)

    def _reclaim(self, now: float) -> int:
        while self._ends[0][0] <= now:
            end, address = heapq.heappop(self._ends)
            if (entry := self._by_address[address]).until == end:
                del self._by_peer[entry.peer]
                return address
            heapq.heappush(self._ends, (entry.until, address))
        raise Drop(YadaReason.POOL_EXHAUSTED)
