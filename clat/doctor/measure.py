"""The packets that the doctor sends. Each measurement ends within three seconds."""

import asyncio
import errno
import os
import socket
import struct
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv6Address, IPv6Network

from clat.doctor.survey import Survey, converse
from clat.kernel.system import now
from clat.model.plan import Probe
from clat.services.sockets import packet_listener, packet_sender, watch_address
from clat.services.translator.table import OWN_IPV4
from clat.services.wan import rfc7050
from clat.services.wan.probe import Prober
from clat.topology.mode import PROBE_TARGET
from clat.wire.cursor import Malformed
from clat.xlat.addresses import embed
from clat.xlat.checksum import checksum, with_word
from dnsproxy.settings import Endpoint, read_endpoint
from dnsproxy.sockets import open_socket

TRIES, GAP = 5, 0.5
_IPV6_MTU_DISCOVER, _IGNORE_KNOWN_MTU, _TOO_BIG, _ECHO_REPLY = 23, 3, 2, 129


@dataclass
class Trip:
    """An IPv4 exchange with the target, and what the uplink saw of it."""

    source: IPv4Address | None = None  # as routing chose it; None without a route
    left: bool = False
    came_back: bool = False
    answered: bool = False


@dataclass
class Ladder:
    """Pings of several sizes to the target's address in the NAT64 prefix, by IPv6, past our own translator."""

    sizes: list[int] = field(default_factory=list)
    answered: set[int] = field(default_factory=set)
    told_mtu: int | None = None


def _arrivals(source: socket.socket) -> Iterator[bytes]:
    with suppress(OSError):
        for _ in range(1000):
            yield source.recv(0xFFFF)


async def _repeat(send: Callable[[], object], is_done: Callable[[], object]) -> None:
    for _ in range(TRIES):
        with suppress(OSError):
            send()
        for _ in range(10):
            await asyncio.sleep(GAP / 10)
            if is_done():
                return


def translated_source(survey: Survey) -> IPv6Address | None:
    status, config = survey.status or {}, survey.config
    if prefix := status.get("clat_prefix") or config.clat_prefix:
        return embed(IPv6Network(prefix), OWN_IPV4)
    return IPv6Address(status["clat_address"]) if status.get("clat_address") else None


async def is_unrouted(survey: Survey) -> bool:
    """Whether the provider drops our translated addresses, though it carries the gateway's own."""
    uplink, candidate = survey.uplink, translated_source(survey)
    if not (uplink.port and uplink.addresses and survey.pref64 and candidate) or candidate == uplink.addresses[0].ip:
        return False
    nearby = tuple(each for each in uplink.resolvers if not each.is_link_local)[:2]
    prober = Prober(Probe(candidate, uplink.addresses[0].ip, embed(survey.pref64, PROBE_TARGET), nearby, TRIES), now())
    await converse(
        prober,
        uplink.port,
        lambda: prober.is_blocked is not None,
        packet_sender(uplink.port),
        packet_listener(uplink.port),
    )
    return bool(prober.is_blocked)


async def round_trip(survey: Survey, target: IPv4Address) -> Trip:
    """By ping, and by a TCP connection to port 53 for a host that ignores pings. A refusal is an answer too."""
    trip, token, ours = Trip(), os.urandom(8), translated_source(survey)
    far = embed(survey.pref64, target) if survey.pref64 else None
    with ExitStack() as sockets:
        pings = sockets.enter_context(
            socket.socket(socket.AF_INET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.IPPROTO_ICMP)
        )
        stream = sockets.enter_context(socket.socket(socket.AF_INET, socket.SOCK_STREAM | socket.SOCK_NONBLOCK))
        tap = sockets.enter_context(watch_address(survey.uplink.port, far)) if far and survey.uplink.port else None
        if pings.connect_ex((str(target), 0)):
            return trip
        trip.source, echo = IPv4Address(pings.getsockname()[0]), b"\x08\0\0\0" + token
        stream.connect_ex((str(target), rfc7050.DNS_PORT))

        def is_done() -> bool:
            trip.answered |= any(reply[20:21] == b"\0" and token in reply for reply in _arrivals(pings))
            for packet in _arrivals(tap) if tap and ours else ():
                if packet[6] == socket.IPPROTO_TCP or token in packet:
                    trip.left |= IPv6Address(packet[8:24]) == ours
                    trip.came_back |= IPv6Address(packet[24:40]) == ours and (
                        packet[6] == socket.IPPROTO_TCP or packet[40] == _ECHO_REPLY
                    )
            outcome = stream.connect_ex((str(target), rfc7050.DNS_PORT))
            trip.answered |= outcome in (0, errno.EISCONN) or (
                outcome == errno.ECONNREFUSED and (trip.came_back or bool(survey.native))
            )
            return trip.answered

        await _repeat(lambda: pings.send(with_word(echo, 2, checksum(echo))), is_done)
    return trip


async def ping_ladder(survey: Survey, target: IPv4Address) -> Ladder:
    if not survey.pref64 or survey.uplink.fault:
        return Ladder()
    top = min(survey.uplink.mtu, 9000, ((survey.status or {}).get("ipv4_mtu") or 0xFFFF) + 28)
    ladder, token = Ladder(sorted({100, top, *range(1280, min(top, 1500), 20)})), os.urandom(8)
    with (
        suppress(OSError),
        socket.socket(socket.AF_INET6, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.IPPROTO_ICMPV6) as pings,
    ):
        pings.setsockopt(socket.IPPROTO_IPV6, _IPV6_MTU_DISCOVER, _IGNORE_KNOWN_MTU)
        pings.bind((str(survey.source or "::"), 0))

        def send() -> None:
            for size in sorted(set(ladder.sizes) - ladder.answered):
                echo = struct.pack("!B3x2sH8s", 128, token, size, token).ljust(size - 40, b"\0")
                pings.sendto(echo, (str(embed(IPv6Network(survey.pref64), target)), 0))

        def is_done() -> bool:
            for reply in (each for each in _arrivals(pings) if token in each):
                if reply[0] == _ECHO_REPLY:
                    ladder.answered.add(int.from_bytes(reply[6:8]))
                elif reply[0] == _TOO_BIG:
                    ladder.told_mtu = min(ladder.told_mtu or top, int.from_bytes(reply[4:8]))
            return ladder.answered >= {size for size in ladder.sizes if size <= (ladder.told_mtu or top)}

        await _repeat(send, is_done)
    return ladder


async def resolvers(survey: Survey) -> dict[str, bool]:
    """Whether each resolver that we rely on answers."""
    servers = [
        Endpoint(each, interface=survey.uplink.name, source=None if each.is_link_local else survey.source)
        for each in survey.uplink.resolvers
    ]
    if survey.status and survey.status["dns"]:
        known = {each.address: each for each in servers}
        chosen = (read_endpoint(each["address"]) for each in survey.status["dns"]["upstreams"] if each["is_default"])
        servers = [known.get(each.address, each) if each.port == rfc7050.DNS_PORT else each for each in chosen]
    return dict(zip(map(str, servers), await asyncio.gather(*map(_answers, servers)), strict=True))


async def _answers(server: Endpoint) -> bool:
    heard = []
    with suppress(OSError), open_socket(server, socket.SOCK_DGRAM, socket.socket) as asking:
        asking.connect(server.place)

        def is_done() -> bool:
            for data in _arrivals(asking):
                with suppress(Malformed):
                    heard.append(rfc7050.parse_answer(data).is_final)
            return any(heard)

        await _repeat(lambda: asking.send(rfc7050.query(int.from_bytes(os.urandom(2)))), is_done)
    return any(heard)
