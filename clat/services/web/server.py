"""As little of HTTP as a few read-only resources need."""

import asyncio
import re
import socket
from collections.abc import Callable, Mapping
from contextlib import suppress
from http import HTTPStatus
from typing import NamedTuple

MAX_CLIENTS = 32
MAX_REQUEST_BYTES = 8192
TIMEOUT = 5
_GAP = 0.01  # We pause after each answer, so that a flood of requests leaves most of our time for the uplink.
_REQUEST_LINE = re.compile(r"(?P<method>\w+) (?P<path>/[^ ?]*)\S* HTTP/1\.\d\r", re.ASCII)
_HOST = re.compile(r"\nhost: *(\S*)", re.IGNORECASE | re.ASCII)
# A stranger's web page cannot make a browser use one of these names for us (DNS rebinding).
_LOCAL_NAME = re.compile(r"(\[.*\]|[\d.]+|[^.]*|.*\.(lan|local|internal|home\.arpa))(:\d+)?", re.IGNORECASE | re.ASCII)
_HEADERS = (
    "Connection: close",
    "Cache-Control: no-store",
    "X-Content-Type-Options: nosniff",
    "Allow: GET, HEAD",
    "Content-Security-Policy: default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'",
)


class Resource(NamedTuple):
    content_type: str
    render: Callable[[], str]
    any_host: bool = False  # It is served whatever name the client has used for us.


class HttpServer:
    def __init__(self, resources: Mapping[str, Resource]) -> None:
        self._resources = resources
        self._clients: list[asyncio.StreamWriter] = []
        self._turn = asyncio.Lock()

    async def serve(self, listener: socket.socket) -> asyncio.Server:
        return await asyncio.start_server(self._serve_client, sock=listener, limit=MAX_REQUEST_BYTES)

    async def _serve_client(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._clients.append(writer)
        if len(self._clients) > MAX_CLIENTS:  # The oldest goes, so that idle clients cannot lock others out.
            self._clients.pop(0).transport.abort()
        try:
            with suppress(OSError, EOFError, asyncio.LimitOverrunError, asyncio.CancelledError):
                async with asyncio.timeout(TIMEOUT):
                    await self._answer(reader, writer)
        finally:
            writer.transport.abort()
            with suppress(ValueError):
                self._clients.remove(writer)

    async def _answer(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        request = (await reader.readuntil(b"\r\n\r\n")).decode("latin-1")
        async with self._turn:
            if not writer.is_closing():
                writer.write(self._response(request))
                await asyncio.sleep(_GAP)
        writer.close()
        await writer.wait_closed()

    def _response(self, request: str) -> bytes:
        status, content_type, text = self._look_up(request)
        body = text.encode()
        lines = (
            f"HTTP/1.1 {status.value} {status.phrase}",
            f"Content-Type: {content_type}; charset=utf-8",
            f"Content-Length: {len(body)}",
            *_HEADERS,
        )
        head = "\r\n".join(lines).encode() + b"\r\n\r\n"
        return head if request.startswith("HEAD ") else head + body

    def _look_up(self, request: str) -> tuple[HTTPStatus, str, str]:
        line, host = _REQUEST_LINE.match(request), _HOST.search(request)
        if not line:
            return HTTPStatus.BAD_REQUEST, "text/plain", "This is an HTTP server.\n"
        if line["method"] not in ("GET", "HEAD"):
            return HTTPStatus.METHOD_NOT_ALLOWED, "text/plain", "This page is read-only.\n"
        resource = self._resources.get(line["path"])
        is_foreign_name = host and not _LOCAL_NAME.fullmatch(host[1])
        if is_foreign_name and not (resource and resource.any_host):
            return HTTPStatus.MISDIRECTED_REQUEST, "text/plain", "Use the gateway's address or local name.\n"
        if not resource:
            return HTTPStatus.NOT_FOUND, "text/plain", f"There are only {', '.join(self._resources)}.\n"
        return HTTPStatus.OK, resource.content_type, resource.render()
