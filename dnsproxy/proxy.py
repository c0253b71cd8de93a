"""Joins the listeners to the resolver, and applies settings to both."""

import asyncio
import errno
from dataclasses import asdict
from typing import Any

from dnsproxy.client_acl import ClientAcl
from dnsproxy.connection import Connections
from dnsproxy.listeners import Listener
from dnsproxy.port_owner import port_owner
from dnsproxy.resolver import Resolver
from dnsproxy.settings import Endpoint, Settings
from dnsproxy.tuning import process_tuning
from dnsproxy.upstreams import Upstream

RETRY_AFTER = 5


class Proxy:
    """A proxy needs a running event loop. It is off until it is configured with an address to listen on."""

    def __init__(self) -> None:
        self.resolver = Resolver()
        self.problems: dict[Endpoint, str] = {}
        self._acl, self._settings = ClientAcl(self.resolver), Settings()
        self._listeners: dict[Endpoint, Listener] = {}
        self._connections: Connections = {}
        self._retry: asyncio.TimerHandle | None = None

    def configure(self, settings: Settings) -> None:
        """An address that cannot be bound goes into `problems`, and is tried again."""
        if settings != self._settings:
            self._settings = settings
            self.resolver.configure(settings)
            self._acl.admit_only(settings.clients)
            self._listen()

    def reopen(self, interface: str) -> None:
        """Binds again after an interface has been recreated, because a socket stays bound to the old one."""
        for endpoint in [each for each in self._listeners if each.interface == interface]:
            self._listeners.pop(endpoint).close()
        self._listen()

    def close(self) -> None:
        self.configure(Settings())
        for connection in list(self._connections):
            connection.close()
        self.resolver.close()

    def _listen(self) -> None:
        for endpoint in self._listeners.keys() - set(self._settings.listen):
            self._listeners.pop(endpoint).close()
        self.problems = {each: text for each, text in self.problems.items() if each in self._settings.listen}
        for endpoint in [each for each in self._settings.listen if each not in self._listeners]:
            try:
                self._listeners[endpoint] = Listener(endpoint, self._acl, self._connections)
                self.problems.pop(endpoint, None)
            except OSError as error:
                if endpoint not in self.problems:
                    self.problems[endpoint] = _explained(endpoint, error)
        if self._listeners:
            process_tuning.acquire(self)
        else:
            process_tuning.release(self)
        if self._retry:
            self._retry.cancel()
        self._retry = asyncio.get_running_loop().call_later(RETRY_AFTER, self._listen) if self.problems else None

    def status(self) -> dict[str, Any]:
        resolver, now = self.resolver, asyncio.get_running_loop().time()
        return {
            "listening": [str(each) for each in self._listeners],
            "problems": sorted(set(self.problems.values())),
            "upstreams": [
                {
                    "address": str(endpoint),
                    "is_default": endpoint in self._settings.upstreams,  # Other servers serve single zones.
                    "state": _state_of(server, now),
                    "round_trip_ms": round(server.round_trip * 1000, 1) if server.round_trip else None,
                }
                for endpoint, server in resolver.servers.items()
            ],
            "cache": {"entries": len(resolver.cache), "bytes": resolver.cache.size},
            "counters": asdict(resolver.counters) | {"mismatched": resolver.poller.mismatches},
        }


def _state_of(server: Upstream, now: float) -> str:
    if server.loops_until > now:
        return "loop"
    return "failing" if server.is_failing else "ok"


def _explained(endpoint: Endpoint, error: OSError) -> str:
    if error.errno == errno.EADDRINUSE:
        return f"port {endpoint.port} is in use by {port_owner(endpoint.port)}; stop that, or listen elsewhere"
    hint = "run as root, or use a port above 1023" if error.errno == errno.EACCES else "name an address of this machine"
    return f"cannot listen on {endpoint} ({error.strerror}); {hint}"
