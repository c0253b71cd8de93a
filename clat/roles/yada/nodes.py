"""What a host and a shaft router do with one packet."""

from dataclasses import replace

from clat.roles.drops import YadaReason
from clat.roles.yada.bump import Bump
from clat.roles.yada.envelope import IP_IN_IP, Envelope
from clat.roles.yada.message import Form, Message
from clat.roles.yada.pool import Pool
from clat.roles.yada.settings import ENVELOPE_SIZE, Settings
from clat.roles.yada.yatt import Yatt
from clat.xlat import icmp
from clat.xlat.config import MIN_IPV6_MTU
from clat.xlat.drops import Drop, Reason
from clat.xlat.headers import Packet, build, parse
from clat.xlat.own_errors import Answers
from clat.xlat.translator import Observer, check_protocol

_PROTOCOL_UNREACHABLE = bytes((icmp.UNREACHABLE, 2))
_PROHIBITED = icmp.Kind(icmp.UNREACHABLE, 13)


class Node:
    """Stands between an inside, which is a host's programs or a router's realm, and an outside."""

    def __init__(self, settings: Settings, observer: Observer, ipv4_inside: Form) -> None:
        self.settings, self.observer = settings, observer
        self._envelope, self._yatt = Envelope(settings), Yatt(settings)
        self._inside: Form = self._yatt if settings.yada.inside == "ipv6" else ipv4_inside
        self._outside: Form = self._yatt if settings.yada.outside == "ipv6" else self._envelope
        self._answers = Answers(settings.errors_per_second, observer.counters)

    def _take(self, packet: Packet, now: float) -> tuple[Message, bool]:
        """What the packet says, and whether it goes inward."""
        raise NotImplementedError

    def _form_of(self, packet: Packet) -> Form:
        return self._yatt if packet.version == 6 else self._envelope

    def translate(self, data: bytes, now: float) -> list[bytes]:
        packet = None
        try:
            packet = parse(data)
            return [build(result) for result in self._forward(packet, now)]
        except Drop as drop:
            self.observer.dropped(drop.reason, packet)
            return self._answer(drop, packet, data, now) if packet else []

    def _forward(self, packet: Packet, now: float) -> list[Packet]:
        check_protocol(packet)
        message, is_inward = self._take(packet, now)
        check_protocol(message.packet)
        if is_inward and message.destination.host == self.settings.speaker.host:  # its route leads back to us
            raise Drop(Reason.DESTINATION_NOT_MAPPED)
        if message.packet.hop_limit <= self.settings.spends_hop:
            raise Drop(Reason.HOP_LIMIT_EXCEEDED)
        message.packet.hop_limit -= self.settings.spends_hop
        results = (self._inside if is_inward else self._outside).write(message, now)
        if message.complaint and message.complaint.kind[:2] == (icmp.UNREACHABLE, icmp.FRAGMENTATION_NEEDED):
            self.observer.path_narrowed(max(MIN_IPV6_MTU, message.complaint.kind.value + ENVELOPE_SIZE))
        self.observer.counters.to_ipv4 += is_inward
        self.observer.counters.to_ipv6 += not is_inward
        return results

    def _answer(self, drop: Drop, packet: Packet, data: bytes, now: float) -> list[bytes]:
        """As any router would. The source realm's router takes the error on from there."""
        if drop.reason == Reason.TOO_BIG and packet.protocol == IP_IN_IP:
            drop.value += ENVELOPE_SIZE
        if drop.reason == YadaReason.POOL_EXHAUSTED:  # The sender hears the same as for a missing mapping.
            drop = Drop(Reason.DESTINATION_NOT_MAPPED)
        speaker = self.settings.speaker
        source = speaker.host if packet.version == 4 else self.settings.addressing.to_ipv6(speaker)
        return self._answers.answer(drop, packet, data, source, now)


class Host(Node):
    def __init__(self, settings: Settings, observer: Observer, pool: Pool) -> None:
        super().__init__(settings, observer, Bump(settings, pool))
        self._pool = pool

    def _take(self, packet: Packet, now: float) -> tuple[Message, bool]:
        settings = self.settings
        if packet.destination == settings.speaker.host:
            raise Drop(Reason.DESTINATION_NOT_MAPPED)
        if settings.yada.inside == "ipv6":
            is_inward = packet.version == 4
        else:
            is_inward = packet.version == 6 or packet.destination not in self._pool
        message = (self._form_of(packet) if is_inward else self._inside).read(packet, now)
        ours = message.destination if is_inward else message.source
        if ours.realm not in settings.realms or not settings.is_own_host(ours.host):
            raise Drop(Reason.DESTINATION_NOT_MAPPED if is_inward else Reason.SOURCE_NOT_MAPPED)
        return message, is_inward


class ShaftRouter(Node):
    """Routing hands it packets for its realm from anywhere, and those for other realms only from inside."""

    def __init__(self, settings: Settings, observer: Observer) -> None:
        super().__init__(settings, observer, Envelope(settings, delivers=True))

    def _take(self, packet: Packet, now: float) -> tuple[Message, bool]:
        message, realms = self._form_of(packet).read(packet, now), self.settings.realms
        is_inward = message.destination.realm in realms
        if not is_inward and message.source.realm not in realms:
            raise Drop(YadaReason.FOREIGN_SOURCE_REALM)
        is_refusal = packet.version == 4 and packet.is_icmp and packet.payload.startswith(_PROTOCOL_UNREACHABLE)
        if is_refusal and message.complaint and message.source.realm in realms:
            # One of our hosts knows no IP in IP. Its error would blame the inner protocol, so the source gets ours.
            self.observer.dropped(YadaReason.NOT_YADA, packet)
            speaker = self.settings.speaker
            carrier, refusal = (
                replace(message.packet, source=speaker.host),
                message.complaint._replace(kind=_PROHIBITED),
            )
            return Message(speaker, message.destination, carrier, refusal), is_inward
        return message, is_inward
