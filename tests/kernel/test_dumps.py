"""Netlink's dumps, from bytes that a fake socket hands out."""

import errno
import socket
import struct

import pytest

from clat.kernel.netlink_socket import HEADER, MAX_DUMP_TRIES, NLM_F_DUMP_INTR, NLMSG_DONE, Connection

ENTRY = 16


def message(kind, sequence, body, flags=0):
    return HEADER.pack(HEADER.size + len(body), kind, flags, sequence, 0) + body


def done(sequence, code=0, flags=0):
    return message(NLMSG_DONE, sequence, struct.pack("=i", -code), flags)


class FakeSocket:
    """`answer` takes a request's sequence number, which counts from 1, and returns the datagrams for it."""

    def __init__(self, answer):
        self.answer, self.requests, self.waiting = answer, 0, []

    def settimeout(self, _seconds):
        pass

    def setsockopt(self, *_):
        pass

    def send(self, request):
        assert not self.waiting, "the last dump was not read to its end"
        self.requests += 1
        self.waiting = self.answer(HEADER.unpack_from(request)[3])

    def recv(self, _size):
        return self.waiting.pop(0)


@pytest.fixture
def connect(monkeypatch):
    def connect(answer):
        fake = FakeSocket(answer)
        monkeypatch.setattr(socket, "socket", lambda *_: fake)
        return Connection(socket.NETLINK_ROUTE), fake

    return connect


def bodies(stream):
    return [each.body for each in stream]


@pytest.mark.parametrize("flagged", ["entry", "end"])
@pytest.mark.parametrize("select", [bodies, lambda stream: [next(stream).body]], ids=["all", "first"])
def test_an_interrupted_dump_is_repeated(connect, flagged, select):
    def answer(sequence):
        flags = {flagged: NLM_F_DUMP_INTR} if sequence < 3 else {}
        entry = b"try%d" % sequence
        return [
            message(ENTRY, sequence, entry),
            message(ENTRY, sequence, entry, flags.get("entry", 0)),
            done(sequence, flags=flags.get("end", 0)),
        ]

    connection, fake = connect(answer)
    assert set(connection.dump(ENTRY, b"", select)) == {b"try3"}
    assert fake.requests == 3


def test_a_dump_that_is_always_interrupted_is_given_up(connect):
    connection, fake = connect(lambda sequence: [done(sequence, flags=NLM_F_DUMP_INTR)])
    with pytest.raises(OSError, match="it keeps changing"):
        connection.dump(ENTRY, b"", bodies)
    assert fake.requests == MAX_DUMP_TRIES


def test_a_dump_that_ends_in_an_error_is_not_taken_for_complete(connect):
    connection, _ = connect(lambda sequence: [message(ENTRY, sequence, b"half") + done(sequence, errno.ENOENT)])
    with pytest.raises(FileNotFoundError):
        connection.dump(ENTRY, b"", bodies)


def test_late_answers_to_another_request_are_skipped(connect):
    late = message(ENTRY, 99, b"late") + done(99)
    connection, _ = connect(lambda sequence: [late, message(ENTRY, sequence, b"ours") + done(sequence)])
    assert connection.dump(ENTRY, b"", bodies) == [b"ours"]
