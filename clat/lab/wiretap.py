"""Captures the packets on one interface of a lab host."""

import socket
import struct
from ipaddress import IPv4Address, IPv6Address

from clat.errors import ClatError
from clat.lab.network import Host

_ETH_P_ALL, _ETH_P_IP, _ETH_P_IPV6 = 3, 0x0800, 0x86DD
_SO_RCVBUFFORCE, _SOL_PACKET, _PACKET_STATISTICS = 33, 263, 6


class Wiretap:
    def __init__(self, host: Host, interface: str) -> None:
        self._socket = host.socket(socket.AF_PACKET, socket.SOCK_DGRAM)
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 16 << 20)
        self._socket.bind((interface, _ETH_P_ALL))
        self._socket.setblocking(False)
        self._packets: list[bytes] = []

    def __del__(self) -> None:
        self._socket.close()

    def packets(self) -> list[bytes]:
        """Returns every IP packet so far, in either direction. It raises an error if the capture has missed one."""
        while True:
            try:
                packet, (_, ethertype, *_) = self._socket.recvfrom(1 << 17)
            except BlockingIOError:
                break
            if ethertype in (_ETH_P_IP, _ETH_P_IPV6):
                self._packets.append(packet)
        if struct.unpack("II", self._socket.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8))[1]:
            raise ClatError("the wiretap overflowed")
        return self._packets

    def first(self, protocol: int) -> bytes:
        return next(packet for packet in self.packets() if packet[9 if packet[0] >> 4 == 4 else 6] == protocol)


def describe(packet: bytes) -> str:
    if packet[0] >> 4 == 4:
        return f"IPv4 {IPv4Address(packet[12:16])} > {IPv4Address(packet[16:20])}, {len(packet)} bytes"
    return f"IPv6 {IPv6Address(packet[8:24])} > {IPv6Address(packet[24:40])}, {len(packet)} bytes"
