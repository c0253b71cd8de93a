"""Duplicate address detection (RFC 4862 §5.4) for an address that no interface holds, in whole IPv6 packets."""

import struct
from ipaddress import IPv6Address

from clat.model.learned import FOREVER
from clat.services.machine import Send, rng
from clat.wire import nd
from clat.wire.packets import icmp_packet, read_packet
from clat.xlat.headers import ICMPV6

_SOLICITATION, _ADVERTISEMENT, _NONCE = 135, 136, 14
_GAPS = 0.3, 0.7  # the standard's second of waiting, with a second probe in it against loss


def solicited_node(address: IPv6Address) -> IPv6Address:
    return IPv6Address("ff02::1:ff00:0") + (int(address) & 0xFFFFFF)


class DuplicateAddressDetection:
    def __init__(self, address: IPv6Address, now: float) -> None:
        self.address, self.deadline = address, now
        self.is_unique: bool | None = None
        self._gaps = list(_GAPS)
        self._nonce = nd.option(_NONCE, rng.randbytes(6))  # tells our own probe from a rival's (RFC 7527)

    def poll(self, now: float) -> list[Send]:
        if now < self.deadline:
            return []
        if not self._gaps:
            self.is_unique, self.deadline = True, FOREVER
            return []
        self.deadline, group = now + self._gaps.pop(0), solicited_node(self.address)
        message = struct.pack("!B7x16s", _SOLICITATION, self.address.packed) + self._nonce
        return [Send(icmp_packet(IPv6Address(0), group, message, nd.HOP_LIMIT), group)]

    def receive(self, data: bytes, sender: IPv6Address, now: float) -> None:
        packet = read_packet(data)
        message = packet.payload
        if (packet.protocol, packet.hop_limit, message[8:24]) != (ICMPV6, nd.HOP_LIMIT, self.address.packed):
            return
        is_rival_probe = message[0] == _SOLICITATION and not packet.source and self._nonce not in message
        if self.is_unique is None and (is_rival_probe or message[0] == _ADVERTISEMENT):
            self.is_unique, self.deadline = False, FOREVER
