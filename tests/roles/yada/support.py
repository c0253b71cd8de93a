"""Host 10.0.0.1 of realm 1 and host 10.0.0.2 of realm 2, in the draft's figures as scapy builds them."""

from scapy.layers.inet import IP
from scapy.layers.inet6 import IPv6

from clat.config.load import load
from clat.roles.config import FullConfig
from clat.roles.yada.role import Yada
from clat.xlat.translator import Observer
from tests.xlat.support import dissect

REALM1, REALM2, HOST1, HOST2 = "240.0.0.1", "240.0.0.2", "10.0.0.1", "10.0.0.2"
YATT1, YATT2 = "f000:1:a00:1::1", "f000:2:a00:2::1"
ONE, TWO = (REALM1, HOST1), (REALM2, HOST2)


def host(realm, more=""):
    return f'role = "yada"\n[yada]\nrealm = {realm!r}\n{more}\n'


def router(realm, more=""):
    return 'wan = "a"\nlan = "b"\n' + host(realm, f'node = "router"\n{more}')


def figure2(payload, source=ONE, destination=TWO, ttl=64, **inner):
    inside = IP(src=source[1], dst=destination[1], ttl=ttl, **{"id": 7} | inner) / payload
    return IP(src=source[0], dst=destination[0], ttl=ttl, id=0, flags="DF", proto=4) / bytes(inside)


def figure3(*arguments, **options):
    """The transport's checksum stays as it was."""
    outer = IP(bytes(figure2(*arguments, **options)))
    inner = IP(bytes(outer)[20:40])
    outer.dst, inner.dst, outer.chksum, inner.chksum = inner.dst, outer.dst, None, None
    return IP(bytes(outer)[:20] + bytes(inner) + bytes(outer)[40:])


def figure5(payload, source=YATT1, destination=YATT2, hlim=64):
    return IPv6(src=source, dst=destination, hlim=hlim) / payload


class Node:
    def __init__(self, config):
        self.role, self.observer = Yada(), Observer()
        self.function = self.role.packet_function(
            self.role.offline(load(config.encode(), "", {}, FullConfig)), self.observer
        )
        self.drops = self.observer.counters.dropped

    def send(self, packet, now=0):
        return self.function.translate(bytes(packet), now)

    def one(self, packet, now=0):
        (result,) = self.send(packet, now)
        return dissect(result)
