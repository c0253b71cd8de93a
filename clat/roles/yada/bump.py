"""The bump in the stack (§5): programs see plain IPv4, and a peer as an address of the pool."""

from dataclasses import replace

from clat.roles.yada.addresses import Double
from clat.roles.yada.message import Message, carrying, complaint
from clat.roles.yada.pool import Peer, Pool
from clat.roles.yada.settings import Settings
from clat.xlat import icmp
from clat.xlat.convert import readdressed
from clat.xlat.drops import Drop, Reason
from clat.xlat.headers import Packet
from clat.xlat.relayed_errors import read_quote


class Bump:
    def __init__(self, settings: Settings, pool: Pool) -> None:
        self._settings, self._pool = settings, pool

    def read(self, packet: Packet, now: float) -> Message:
        if not (peer := self._pool.peer_at(packet.destination, now)):
            raise Drop(Reason.DESTINATION_NOT_MAPPED)
        source = Double(peer.our_realm, packet.source)
        if not self._settings.addressing.is_valid(source):
            raise Drop(Reason.ILLEGAL_SOURCE)
        message = Message(source, peer.double, _between(packet, source.host, peer.double.host))
        if icmp.is_error(packet):
            error, quoted = read_quote(packet)
            if quoted.source != packet.destination:
                raise Drop(Reason.QUOTE_NOT_TRANSLATABLE)
            target = Double(peer.our_realm, quoted.destination)
            about = Message(peer.double, target, _between(quoted, peer.double.host, target.host, quoted=True))
            message.complaint = complaint(error.kind, about, error.extension)
        return message

    def write(self, message: Message, now: float) -> list[Packet]:
        host = message.destination.host
        if not message.complaint:
            peer = Peer(message.source, message.destination.realm)
            return [_between(message.packet, self._pool.address_for(peer, now), host)]
        kind, about, extension = message.complaint
        if not (target := self._pool.find(Peer(about.destination, about.source.realm))):
            raise Drop(Reason.QUOTE_NOT_TRANSLATABLE)
        sender = target if message.source == about.destination else self._router(message.source)
        quoted = _between(about.packet, host, target, quoted=True)
        return [carrying(replace(message.packet, source=sender), kind, quoted, extension)]

    def _router(self, router: Double) -> int:
        """It takes no address of the pool. The kernel would refuse an error from one of its own addresses."""
        settings = self._settings
        is_neighbour = router.realm in settings.realms and not settings.is_own_host(router.host)
        return router.host if is_neighbour else settings.speaker.host


def _between(packet: Packet, source: int, destination: int, quoted: bool = False) -> Packet:
    checksum_delta = source + destination - packet.source - packet.destination
    payload = readdressed(packet, checksum_delta, quoted) if packet.is_first else packet.payload
    return replace(packet, source=source, destination=destination, payload=payload)
