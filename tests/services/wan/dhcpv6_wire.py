"""A DHCPv6 client and a scripted server. scapy reads and writes the messages."""

import hmac
from ipaddress import IPv6Address

import pytest
from scapy.layers import dhcp6 as d
from scapy.packet import Raw

from clat.model.learned import Information, Lease
from clat.services.wan.dhcpv6 import Client, Identity

DUID = bytes.fromhex("00030001020000000002")
OLD, NEW = "2001:db8:aa00::/56", "2001:db8:bb00::/56"
SOLICIT = 1
ADVERTISE = 2
REQUEST = 3
RENEW = 5
REBIND = 6
REPLY = 7
RELEASE = 8
DECLINE = 9
RECONFIGURE = 10
INFORMATION_REQUEST = 11
ONE_STYLE = {"request_address": True, "rapid_commit": True}  # With these, the client tries no other way of asking.

UNSPEC_FAIL = 1
NO_ADDRS_AVAIL = 2
NO_BINDING = 3
NO_PREFIX_AVAIL = 6


def prefix(text=OLD, preferred=3000, valid=4000, **more):
    return d.DHCP6OptIAPrefix(
        prefix=text.split("/")[0], plen=int(text.split("/")[1]), preflft=preferred, validlft=valid, **more
    )


def delegation(*inner, t1=1000, t2=2000):
    return d.DHCP6OptIA_PD(iaid=1, T1=t1, T2=t2, iapdopt=list(inner or [prefix()]))


def status(code):
    return d.DHCP6OptStatusCode(statuscode=code)


def authentication(counter, value_type, value):
    return b"\0\x0b\0\x1c\3\1\0" + counter.to_bytes(8) + bytes([value_type]) + value


def address(*texts):
    leases = [d.DHCP6OptIAAddress(addr=text, preflft=9999, validlft=9999) for text in texts]
    return d.DHCP6OptIA_NA(iaid=1, ianaopts=leases)


class Wire:
    """A client and its clock. The test plays the server."""

    def __init__(self, lease=None, **identity):
        self.client, self.now = Client(Identity(DUID, **identity), lease or Lease(), Information()), 0
        self.client.attach(0)

    def next(self):
        """Runs the clock until the client sends, and returns the type of that message."""
        for _ in range(5):
            self.now = max(self.now, self.client.deadline)
            if sent := self.client.poll(self.now):
                self.last = d._dhcp6_dispatcher(sent[-1].data)
                return self.last.msgtype
        pytest.fail("a busy loop")

    def answer(self, *options, message_type=REPLY, server=b"\0\2server", duid=DUID):
        head = (
            d.DHCP6(msgtype=message_type, trid=self.last.trid)
            / d.DHCP6OptClientId(duid=Raw(duid))
            / d.DHCP6OptServerId(duid=Raw(server))
        )
        self.client.receive(bytes(head) + b"".join(map(bytes, options)), IPv6Address("2001:db8::1"), self.now)

    def bind(self, *options):
        assert self.next() == SOLICIT
        self.answer(*options or [delegation()], message_type=ADVERTISE)
        assert self.next() == REQUEST
        self.answer(*options or [delegation()])
        return self

    def reconfigure(self, key, asks_for=RENEW, server=b"\0\2server"):
        """Returns whether the client obeys."""
        head = (
            d.DHCP6(msgtype=RECONFIGURE, trid=0)
            / d.DHCP6OptClientId(duid=Raw(DUID))
            / d.DHCP6OptServerId(duid=Raw(server))
        )
        data = bytes(head) + b"\0\x13\0\1" + bytes([asks_for]) + authentication(2, 2, bytes(16))
        self.client.receive(data[:-16] + hmac.digest(key, data, "md5"), IPv6Address("fe80::1"), self.now)
        return self.client.deadline == self.now

    @property
    def held(self):
        return [str(each.prefix) for each in self.client.lease.delegations]
