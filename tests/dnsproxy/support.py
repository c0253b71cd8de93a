"""A proxy and scripted servers on loopback."""

import asyncio
import socket
from contextlib import suppress
from ipaddress import ip_address

from dnslib import EDNS0, RR, DNSRecord

from dnsproxy.settings import Endpoint


def free_port():
    while True:
        with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp, suppress(OSError):
            tcp.bind(("127.0.0.1", 0))
            udp.bind(tcp.getsockname())
            return tcp.getsockname()[1]


def question(name="www.example", kind="A", size=None, flags="", options=None, **header):
    query = DNSRecord.question(name, kind)
    for key, value in header.items():
        setattr(query.header, key, value)
    if size:
        query.add_ar(EDNS0(udp_len=size, flags=flags, opts=options or []))
    return bytes(query.pack())


def answer_with(zone="@ 60 A 192.0.2.1", rcode=0):
    """Records named @ are answers; others go to the authority section."""

    def answer(data, by_tcp):
        query = DNSRecord.parse(data)
        reply = query.reply()
        reply.header.rcode = rcode
        for record in RR.fromZone(zone, origin=str(query.q.qname)):
            (reply.add_answer if record.rname == query.q.qname else reply.add_auth)(record)
        reply.add_ar(*query.ar)
        fits = by_tcp or len(reply.pack()) <= (query.ar[0].rclass if query.ar else 512)
        return [bytes(reply.pack()) if fits else data[:2] + b"\x83\x80" + data[4:]]

    return answer


class Server(asyncio.DatagramProtocol):
    def __init__(self):
        self.endpoint = Endpoint(ip_address("127.0.0.1"), free_port())
        self.answer, self.seen, self.ports = answer_with(), [], []
        self.may_answer = asyncio.Event()
        self.may_answer.set()
        self._tasks = set()

    async def start(self):
        sockaddr = "127.0.0.1", self.endpoint.port
        self.udp, _ = await asyncio.get_running_loop().create_datagram_endpoint(lambda: self, sockaddr)
        self.tcp = await asyncio.start_server(self._serve, *sockaddr)
        return self

    def close(self):
        self.udp.abort()
        self.tcp.close()

    def datagram_received(self, data, client):
        async def reply():
            await self.may_answer.wait()
            for message in self.answer(data, False):
                self.udp.sendto(message, client)

        self.seen.append(("udp", data))
        self.ports.append(client[1])
        self._tasks.add(asyncio.create_task(reply()))

    async def _serve(self, reader, writer):
        data = await read_message(reader)
        self.seen.append(("tcp", data))
        writer.writelines(map(framed, self.answer(data, True)))
        writer.close()


def framed(message):
    return len(message).to_bytes(2) + message


async def read_message(reader):
    return await reader.readexactly(int.from_bytes(await reader.readexactly(2)))


async def exchange(port, data, address="127.0.0.1"):
    loop = asyncio.get_running_loop()
    with socket.socket(type=socket.SOCK_DGRAM) as client:
        client.setblocking(False)
        client.connect((address, port))
        client.send(data)
        return await asyncio.wait_for(loop.sock_recv(client, 9000), 15)


async def until(condition):
    async with asyncio.timeout(15):
        while not condition():
            await asyncio.sleep(0.005)
