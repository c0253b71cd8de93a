"""The bump in the stack (§5). Programs see plain IPv4, in which an address of the NAT pool stands for the peer."""

from dataclasses import replace

from clat.roles.yada.addresses import Double
from clat.roles.yada.message import IcmpError, Message, checked_error, error_packet
from clat.roles.yada.pool import Peer, Pool
from clat.roles.yada.settings import Settings
from clat.xlat import icmp
from clat.xlat.convert import readdressed
from clat.xlat.drops import Drop, Reason
from clat.xlat.headers import Packet
from clat.xlat.relayed_errors import read_quote


class Bump:
    def __init__(self, settings: Settings, pool: Pool) -> None:
        self._settings = settings
        self._pool = pool

    def read(self, packet: Packet, now: float) -> Message:
        """Reads what a local program sends to an address of the pool."""
        peer = self._pool.peer_at(packet.destination, now)
        if not peer:
            raise Drop(Reason.DESTINATION_NOT_MAPPED)
        source = Double(peer.our_realm, packet.source)
        if not self._settings.addressing.is_valid(source):
            raise Drop(Reason.ILLEGAL_SOURCE)
        message = Message(source, peer.double, _with_addresses(packet, source.host, peer.double.host))
        if icmp.is_error(packet):
            message.error = _read_error(packet, peer)
        return message

    def write(self, message: Message, now: float) -> list[Packet]:
        """Writes what a local program receives. A new peer gets an address of the pool."""
        if message.error:
            return [self._write_error(message, message.error)]
        pool_address = self._pool.address_for(Peer(message.source, message.destination.realm), now)
        return [_with_addresses(message.packet, pool_address, message.destination.host)]

    def _write_error(self, message: Message, error: IcmpError) -> Packet:
        """The quote must look like the packet that the program sent, or the kernel would not find its socket."""
        original = error.quoted
        pool_address = self._pool.find(Peer(original.destination, original.source.realm))
        if not pool_address:
            raise Drop(Reason.QUOTE_NOT_TRANSLATABLE)
        is_from_peer = message.source == original.destination
        source = pool_address if is_from_peer else self._router_address(message.source)
        quoted = _with_addresses(original.packet, message.destination.host, pool_address, quoted=True)
        return error_packet(replace(message.packet, source=source), error.kind, quoted, error.extension)

    def _router_address(self, router: Double) -> int:
        """Returns the source for an error from a router on the path, which gets no address of the pool.

        A router in our realm keeps its address, unless that is one of ours: the kernel would refuse such a source.
        """
        settings = self._settings
        if router.realm in settings.realms and not settings.is_own_host(router.host):
            return router.host
        return settings.error_source.host


def _read_error(packet: Packet, peer: Peer) -> IcmpError:
    """Reads a local error, which must be about a packet from the peer that it is sent to."""
    error, quoted = read_quote(packet)
    if quoted.source != packet.destination:
        raise Drop(Reason.QUOTE_NOT_TRANSLATABLE)
    destination = Double(peer.our_realm, quoted.destination)
    original = _with_addresses(quoted, peer.double.host, destination.host, quoted=True)
    return checked_error(error.kind, Message(peer.double, destination, original), error.extension)


def _with_addresses(packet: Packet, source: int, destination: int, quoted: bool = False) -> Packet:
    """Replaces the addresses, and adjusts the transport checksum, which only the first fragment holds."""
    checksum_delta = source + destination - packet.source - packet.destination
    payload = readdressed(packet, checksum_delta, quoted) if packet.is_first else packet.payload
    return replace(packet, source=source, destination=destination, payload=payload)
