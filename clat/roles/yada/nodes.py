"""What a host and a shaft router do with one packet."""

from dataclasses import replace

from clat.roles.drops import YadaReason
from clat.roles.yada.bump import Bump
from clat.roles.yada.envelope import IP_IN_IP, Envelope
from clat.roles.yada.message import Format, Message
from clat.roles.yada.pool import Pool
from clat.roles.yada.settings import ENVELOPE_SIZE, Settings
from clat.roles.yada.yatt import Yatt
from clat.xlat import icmp
from clat.xlat.config import MIN_IPV6_MTU
from clat.xlat.drops import Drop, Reason
from clat.xlat.headers import Packet, build, parse
from clat.xlat.own_errors import Answers
from clat.xlat.translator import Observer, check_protocol

# Codes of ICMPv4 Destination Unreachable (RFC 1812 §5.2.7.1).
_PROTOCOL_UNREACHABLE = 2
_ADMINISTRATIVELY_PROHIBITED = 13


class Node:
    """Translates between an inside and an outside. The inside is a host's programs, or a router's realm."""

    def __init__(self, settings: Settings, observer: Observer, ipv4_inside: Format) -> None:
        self.settings = settings
        self.observer = observer
        self._envelope = Envelope(settings)
        self._yatt = Yatt(settings)
        self._inside: Format = self._yatt if settings.yada.inside == "ipv6" else ipv4_inside
        self._outside: Format = self._yatt if settings.yada.outside == "ipv6" else self._envelope
        self._own_errors = Answers(settings.errors_per_second, observer.counters)

    def translate(self, data: bytes, now: float) -> list[bytes]:
        packet = None
        try:
            packet = parse(data)
            return [build(result) for result in self._forward(packet, now)]
        except Drop as drop:
            self.observer.dropped(drop.reason, packet)
            return self._error_for(drop, packet, data, now) if packet else []

    def _read(self, packet: Packet, now: float) -> tuple[Message, bool]:
        """Returns the packet's message, and whether it is inbound."""
        raise NotImplementedError

    def _format_of(self, packet: Packet) -> Format:
        return self._yatt if packet.version == 6 else self._envelope

    def _forward(self, packet: Packet, now: float) -> list[Packet]:
        check_protocol(packet)
        message, is_inbound = self._read(packet, now)
        check_protocol(message.packet)
        # The source address of our own errors is routed to us, so a packet for it would loop.
        if is_inbound and message.destination.host == self.settings.error_source.host:
            raise Drop(Reason.DESTINATION_NOT_MAPPED)
        hops_spent = 1 if self.settings.spends_hop else 0
        if message.packet.hop_limit <= hops_spent:
            raise Drop(Reason.HOP_LIMIT_EXCEEDED)
        message.packet.hop_limit -= hops_spent

        results = (self._inside if is_inbound else self._outside).write(message, now)
        if message.error and message.error.is_fragmentation_needed:
            self.observer.path_narrowed(max(MIN_IPV6_MTU, message.error.kind.value + ENVELOPE_SIZE))
        # The counters are named for a CLAT, whose inside is IPv4. Here they count directions, whatever the formats.
        if is_inbound:
            self.observer.counters.to_ipv4 += 1
        else:
            self.observer.counters.to_ipv6 += 1
        return results

    def _error_for(self, drop: Drop, packet: Packet, data: bytes, now: float) -> list[bytes]:
        """Sends the ICMP error that any router would. The source realm's router relays it to the source host."""
        if drop.reason == Reason.TOO_BIG and packet.protocol == IP_IN_IP:
            drop.value += ENVELOPE_SIZE  # The MTU was worked out for the inner packet.
        if drop.reason == YadaReason.POOL_EXHAUSTED:
            drop = Drop(Reason.DESTINATION_NOT_MAPPED)  # The sender gets the same error as for a missing mapping.
        error_source = self.settings.error_source
        source = error_source.host if packet.version == 4 else self.settings.addressing.to_ipv6(error_source)
        return self._own_errors.answer(drop, packet, data, source, now)


class Host(Node):
    """Translates for its own programs, and for the hosts on its LAN if it has one."""

    def __init__(self, settings: Settings, observer: Observer, pool: Pool) -> None:
        super().__init__(settings, observer, Bump(settings, pool))
        self._pool = pool

    def _read(self, packet: Packet, now: float) -> tuple[Message, bool]:
        settings = self.settings
        if packet.destination == settings.error_source.host:
            raise Drop(Reason.DESTINATION_NOT_MAPPED)
        is_inbound = self._is_inbound(packet)
        if is_inbound:
            message = self._format_of(packet).read(packet, now)
            local, reason = message.destination, Reason.DESTINATION_NOT_MAPPED
        else:
            message = self._inside.read(packet, now)
            local, reason = message.source, Reason.SOURCE_NOT_MAPPED
        if local.realm not in settings.realms or not settings.is_own_host(local.host):
            raise Drop(reason)
        return message, is_inbound

    def _is_inbound(self, packet: Packet) -> bool:
        if self.settings.yada.inside == "ipv6":
            return packet.version == 4
        return packet.version == 6 or packet.destination not in self._pool


class ShaftRouter(Node):
    """Routing hands it packets for its realm from anywhere, and packets for other realms only from inside."""

    def __init__(self, settings: Settings, observer: Observer) -> None:
        super().__init__(settings, observer, Envelope(settings, swaps_destinations=True))

    def _read(self, packet: Packet, now: float) -> tuple[Message, bool]:
        message = self._format_of(packet).read(packet, now)
        is_inbound = message.destination.realm in self.settings.realms
        is_from_our_realm = message.source.realm in self.settings.realms
        if not is_inbound and not is_from_our_realm:
            raise Drop(YadaReason.FOREIGN_SOURCE_REALM)
        if message.error and is_from_our_realm and _is_protocol_unreachable(packet):
            # One of our hosts does not support IP in IP. Once relayed, its error would seem to be about the inner
            # protocol, so the source gets an error of ours instead.
            self.observer.dropped(YadaReason.NOT_YADA, packet)
            error_source = self.settings.error_source
            header = replace(message.packet, source=error_source.host)
            error = message.error._replace(kind=icmp.Kind(icmp.UNREACHABLE, _ADMINISTRATIVELY_PROHIBITED))
            message = Message(error_source, message.destination, header, error)
        return message, is_inbound


def _is_protocol_unreachable(packet: Packet) -> bool:
    type_and_code = bytes((icmp.UNREACHABLE, _PROTOCOL_UNREACHABLE))
    return packet.version == 4 and packet.is_icmp and packet.payload.startswith(type_and_code)
