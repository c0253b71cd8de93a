"""Decides which clients may send queries, so that the proxy is no open resolver."""

from ipaddress import ip_address

from dnsproxy.resolver import Resolver
from dnsproxy.settings import Network

MAX_KNOWN_CLIENTS = 1024


class ClientAcl:
    def __init__(self, resolver: Resolver) -> None:
        self.resolver = resolver
        self.known: set[str] = set()
        self._networks: tuple[Network, ...] = ()

    def admit_only(self, networks: tuple[Network, ...]) -> None:
        self._networks = networks
        self.known.clear()

    def admits(self, client: str) -> bool:
        address = ip_address(client.partition("%")[0])
        if not (address.is_loopback or address.is_link_local or any(address in each for each in self._networks)):
            self.resolver.counters.strangers += 1
            return False
        if len(self.known) >= MAX_KNOWN_CLIENTS:
            self.known.clear()
        self.known.add(client)
        return True
