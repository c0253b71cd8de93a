"""As little of HTTP as three read-only resources need."""

import asyncio
import json
import logging
import re
import socket
from collections.abc import Callable, Sequence
from contextlib import suppress

from clat.agent.health import Sample
from clat.control.client import Message
from clat.model.plan import Web
from clat.services.web.metrics import metrics
from clat.services.web.page import page
from dnsproxy.listeners import bound_socket
from dnsproxy.settings import Endpoint

MAX_CLIENTS, MAX_REQUEST, TIMEOUT = 32, 8192, 5
_GAP = 0.01  # between answers, so that a flood of requests leaves most of our time for the line
# Names that no stranger's web page can make a browser use for us (DNS rebinding).
_LOCAL_NAME = re.compile(rb"(\[.*\]|[\d.]+|[^.]*|.*\.(lan|local|internal|home\.arpa))(:\d+)?", re.IGNORECASE)
_HEADERS = (
    "Connection: close\r\nCache-Control: no-store\r\nX-Content-Type-Options: nosniff\r\nAllow: GET, HEAD\r\n"
    "Content-Security-Policy: default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'\r\n"
)
log = logging.getLogger(__name__)


class WebServer:
    def __init__(self, status: Callable[[], Message], samples: Sequence[Sample]) -> None:
        self._status, self._samples = status, samples
        self._servers: dict[tuple[Endpoint, int], asyncio.Server] = {}
        self._clients: list[asyncio.StreamWriter] = []
        self._turn = asyncio.Lock()
        self.problem: str | None = None

    async def apply(self, plan: Web) -> None:
        for place in self._servers.keys() - set(plan.places):
            self._servers.pop(place).close()
        problem = plan.problem
        for place in set(plan.places) - self._servers.keys():
            try:
                listener = bound_socket(place[0], socket.SOCK_STREAM)
                self._servers[place] = await asyncio.start_server(self._serve, sock=listener, limit=MAX_REQUEST)
            except OSError as error:
                problem = f"cannot listen on {place[0]} ({error.strerror}); choose another port, and reload"
        if problem and problem != self.problem:
            log.warning("status page: %s", problem)
        self.problem = problem

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._clients.append(writer)
        if len(self._clients) > MAX_CLIENTS:  # the oldest goes, so that idlers cannot lock others out
            self._clients.pop(0).transport.abort()
        with suppress(OSError, EOFError, asyncio.LimitOverrunError, asyncio.CancelledError):
            async with asyncio.timeout(TIMEOUT):
                request = await reader.readuntil(b"\r\n\r\n")
                async with self._turn:
                    if not writer.is_closing():
                        writer.write(self._response(request))
                        await asyncio.sleep(_GAP)
                writer.close()
                await writer.wait_closed()
        writer.transport.abort()
        with suppress(ValueError):
            self._clients.remove(writer)

    def _response(self, request: bytes) -> bytes:
        code, kind, text = self._resource(request)
        body = text.encode()
        head = (
            f"HTTP/1.1 {code}\r\nContent-Type: {kind}; charset=utf-8\r\nContent-Length: {len(body)}\r\n{_HEADERS}\r\n"
        )
        return head.encode() + (b"" if request.startswith(b"HEAD ") else body)

    def _resource(self, request: bytes) -> tuple[str, str, str]:
        line, host = re.match(rb"(\w+) (/[^ ?]*)\S* HTTP/1\.\d\r", request), re.search(rb"(?i)\nhost: *(\S*)", request)
        if not line:
            return "400 Bad Request", "text/plain", "This is an HTTP server.\n"
        if line[1] not in (b"GET", b"HEAD"):
            return "405 Method Not Allowed", "text/plain", "This page is read-only.\n"
        if line[2] == b"/metrics":
            return "200 OK", "text/plain; version=0.0.4", metrics(self._status())
        if host and not _LOCAL_NAME.fullmatch(host[1]):
            return "421 Misdirected Request", "text/plain", "Use the gateway's address or local name.\n"
        if line[2] == b"/":
            return "200 OK", "text/html", page(self._status(), self._samples)
        if line[2] == b"/status.json":
            return "200 OK", "application/json", json.dumps(self._status())
        return "404 Not Found", "text/plain", "There are /, /status.json and /metrics.\n"
