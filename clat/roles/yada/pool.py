"""The NAT pool: local IPv4 addresses that stand for hosts of other realms (§5)."""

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
    our_realm: int  # The peer knows us by this realm address, so replies must come from it even if it is anycast.


@dataclass(slots=True)
class _Binding:
    peer: Peer
    address: int
    held_until: float


class Pool:
    """A binding is held for `hold` seconds after its DNS TTL and after its last packet.

    After that it goes on working until its address is needed for another peer.
    """

    def __init__(self, network: IPv4Network, hold: float) -> None:
        self.network = network
        self.hold = hold
        self._addresses = range(int(network.network_address) + 1, int(network.broadcast_address))
        self._unscanned = iter(self._addresses)  # A bound address never becomes unbound, so one scan is enough.
        self._by_peer: dict[Peer, _Binding] = {}
        self._by_address: dict[int, _Binding] = {}
        # This heap has a time and an address for each binding. To keep packets cheap, only `_reclaim` updates the time.
        self._expiries: list[tuple[float, int]] = []

    def __contains__(self, address: int) -> bool:
        return address in self._addresses

    def usage(self, now: float) -> dict[str, int]:
        held = sum(binding.held_until > now for binding in self._by_address.values())
        return {"held": held, "size": len(self._addresses)}

    def peer_at(self, address: int, now: float) -> Peer | None:
        """Returns the peer that `address` stands for, and extends its binding."""
        binding = self._by_address.get(address)
        if not binding:
            return None
        self._extend(binding, now)
        return binding.peer

    def find(self, peer: Peer) -> int | None:
        """Returns the peer's address, without making or extending a binding."""
        binding = self._by_peer.get(peer)
        return binding.address if binding else None

    def address_for(self, peer: Peer, now: float, ttl: int = 0) -> int:
        """Makes or extends the peer's binding, and returns its address. Raises Drop if every address is held."""
        binding = self._by_peer.get(peer)
        if not binding:
            binding = _Binding(peer, self._allocate(peer, now), now + ttl + self.hold)
            self._by_peer[peer] = binding
            self._by_address[binding.address] = binding
            heapq.heappush(self._expiries, (binding.held_until, binding.address))
        self._extend(binding, now + ttl)
        return binding.address

    def _extend(self, binding: _Binding, used_until: float) -> None:
        binding.held_until = max(binding.held_until, used_until + self.hold)

    def _allocate(self, peer: Peer, now: float) -> int:
        """Tries an address chosen by a hash first, so that a peer mostly gets the same one after a restart."""
        peer_hash = crc32(f"{peer.double},{peer.our_realm}".encode())
        preferred = self._addresses[peer_hash % len(self._addresses)]
        if preferred not in self._by_address:
            return preferred
        for address in self._unscanned:
            if address not in self._by_address:
                return address
        return self._reclaim(now)

    def _reclaim(self, now: float) -> int:
        """Takes the address of a binding that is no longer held."""
        while self._expiries[0][0] <= now:
            expiry, address = heapq.heappop(self._expiries)
            binding = self._by_address[address]
            if binding.held_until == expiry:
                del self._by_peer[binding.peer]
                return address
            heapq.heappush(self._expiries, (binding.held_until, address))  # It has been extended in the meantime.
        raise Drop(YadaReason.POOL_EXHAUSTED)
