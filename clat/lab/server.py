"""A server for lab hosts. Its page on port 80 names the client, and it echoes TCP and UDP on port 7."""

import socket
import socketserver
import threading
from contextlib import suppress

_IP_MTU_DISCOVER = 10


class _Tcp(socketserver.ThreadingTCPServer):
    address_family = socket.AF_INET6
    allow_reuse_address = daemon_threads = True
    request_queue_size = 128


class _Page(socketserver.StreamRequestHandler):
    def handle(self) -> None:
        with suppress(OSError):
            while self.rfile.readline().strip():
                pass
            body = f"Hello, {self.client_address[0].removeprefix('::ffff:')}\n"
            self.wfile.write(f"HTTP/1.0 200 OK\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode())


class _Echo(socketserver.BaseRequestHandler):
    def handle(self) -> None:
        with suppress(OSError):
            while data := self.request.recv(1 << 18):
                self.request.sendall(data)


def main() -> None:
    datagrams = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
    datagrams.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, 0)  # Like most UDP servers, it does not set DF.
    datagrams.bind(("::", 7))
    for port, handler in (7, _Echo), (80, _Page):
        threading.Thread(target=_Tcp(("::", port), handler).serve_forever, daemon=True).start()
    while True:
        with suppress(OSError):
            datagrams.sendto(*datagrams.recvfrom(0xFFFF))


if __name__ == "__main__":
    main()
