"""scapy builds and judges the packets, and shares no code with the translator."""

from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.utils import checksum

from clat.config.load import load
from clat.roles.config import FullConfig
from clat.services.translator.table import offline_translation
from clat.xlat.translator import Observer, Translator

TABLE = 'pref64 = "2001:db8:64::/96"\n[[eam]]\nipv4 = "192.0.2.0/24"\nipv6 = "2001:db8:aa::/120"\n'
NEAR4, NEAR6, FAR4, FAR6 = "192.0.2.2", "2001:db8:aa::2", "198.51.100.10", "2001:db8:64::c633:640a"
DATAGRAM = UDP(sport=4000, dport=4001) / b"payload!"


def ipv4(**fields):
    return IP(**{"src": NEAR4, "dst": FAR4} | fields)


def ipv6(**fields):
    return IPv6(**{"src": FAR6, "dst": NEAR6} | fields)


def dissect(data):
    return (IP if data[0] >> 4 == 4 else IPv6)(data)


def judged(data):
    """The packet, if its lengths and checksums are true."""
    packet = dissect(data)
    if packet.version == 4:
        assert (packet.len, packet.ihl, checksum(data[:20])) == (len(data), 5, 0)
        if packet.frag or packet.flags.MF:
            return packet
        protocol, addresses, payload = packet.proto, data[12:20], data[20:]
    else:
        assert packet.plen == len(data) - 40
        protocol, addresses, payload = packet.nh, data[8:40], data[40:]
    pseudo_header = b"" if protocol == 1 else addresses + bytes((0, protocol)) + len(payload).to_bytes(2)
    if protocol in (1, 6, 17, 33, 58):
        assert checksum(pseudo_header + payload) == 0
    return packet


class Box:
    def __init__(self, role="siit", table=TABLE, **settings):
        section = "".join(
            f"{key} = {str(value).lower() if value is True else repr(value)}\n" for key, value in settings.items()
        )
        self.translation = offline_translation(
            load(f'role = "{role}"\n{table}[translator]\n{section}'.encode(), "", {}, FullConfig)
        )
        self.translator = Translator(self.translation, Observer())
        self.drops = self.translator.observer.counters.dropped

    def send(self, *packets, now=0):
        return [judged(result) for packet in packets for result in self.translator.translate(bytes(packet), now)]

    def one(self, packet):
        (result,) = self.send(packet)
        return result

    def refuses(self, packet, reason):
        """The type and code of the answer, or None."""
        before = self.drops[reason]
        answers = self.send(packet)
        assert self.drops[reason] == before + 1, self.drops
        assert [answer.dst for answer in answers] in ([], [dissect(bytes(packet)).src] if answers else [])
        return tuple(bytes(answers[0].payload)[:2]) if answers else None
