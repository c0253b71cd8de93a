"""The little that we ask nftables directly. The program nft first reads all of everybody's rule sets, however large."""

import asyncio
import struct
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

from clat.kernel import netlink_socket
from clat.kernel.netlink_socket import NETLINK_NETFILTER, Connection, Message, attribute, attribute_list, attributes

# These are from linux/netfilter.h, linux/netfilter/nfnetlink.h and linux/netfilter/nf_tables.h.
NFPROTO = {"inet": 1, "ip": 2, "arp": 3, "netdev": 5, "bridge": 7, "ip6": 10}
NFNLGRP_NFTABLES = 7
NFNL_SUBSYS_NFTABLES = 10
NFT_MSG_GETTABLE = 1
NFT_MSG_GETRULE = 7
NFT_MSG_NEWSETELEM = 12
NFT_MSG_DELSETELEM = 14
NFT_MSG_NEWGEN = 15
NFT_MSG_DESTROYSETELEM = 30
NFTA_TABLE = 1  # Every kind of object names its table in its first attribute.
NFTA_TABLE_FLAGS = 2
NFTA_RULE_CHAIN = 2
NFTA_RULE_EXPRESSIONS = 4
NFTA_EXPR_NAME = 1
NFTA_EXPR_DATA = 2
NFTA_COUNTER_PACKETS = 2

NFGENMSG = struct.Struct("=B3x")  # It holds the family.
_EVERY_FAMILY = NFGENMSG.pack(0)
_ELEMENT_MESSAGES = NFT_MSG_NEWSETELEM, NFT_MSG_DELSETELEM, NFT_MSG_DESTROYSETELEM
_FAMILY_NAMES = {number: name for name, number in NFPROTO.items()}
OUR_NAME = "clat"


def _string(name: str) -> bytes:
    return name.encode() + b"\0"


def text(value: bytes) -> str:
    return value.rstrip(b"\0").decode(errors="replace")


class NftObject(NamedTuple):
    """A table, or anything in one."""

    table: str  # It is written as nft writes it, such as `inet clat`.
    attributes: dict[int, bytes]

    def expressions(self, name: str) -> Iterator[dict[int, bytes]]:
        """Yields the attributes of each of a rule's expressions of this name."""
        for _, element in attribute_list(self.attributes.get(NFTA_RULE_EXPRESSIONS, b"")):
            expression = attributes(element)
            if text(expression[NFTA_EXPR_NAME]) == name:
                yield attributes(expression[NFTA_EXPR_DATA])


def _read_object(message: Message) -> NftObject:
    found = attributes(message.body, NFGENMSG.size)
    return NftObject(f"{_FAMILY_NAMES.get(message.body[0])} {text(found.get(NFTA_TABLE, b''))}", found)


def _dump(kind: int, request: bytes, limit: int | None = None) -> Iterator[NftObject]:
    """It blocks, and raises OSError."""
    with Connection(NETLINK_NETFILTER) as connection:
        found = connection.dump(NFNL_SUBSYS_NFTABLES << 8 | kind, request, lambda stream: list(islice(stream, limit)))
    return map(_read_object, found)


def list_tables() -> dict[str, int]:
    """Returns each table's flags by its name."""
    tables = _dump(NFT_MSG_GETTABLE, _EVERY_FAMILY)
    return {each.table: int.from_bytes(each.attributes[NFTA_TABLE_FLAGS]) for each in tables}


def list_rules(limit: int) -> Iterator[NftObject]:
    return _dump(NFT_MSG_GETRULE, _EVERY_FAMILY, limit)


def _in_table(table: str) -> bytes:
    family, name = table.split()
    return NFGENMSG.pack(NFPROTO[family]) + attribute(NFTA_TABLE, _string(name))


def has_rules(table: str) -> bool:
    return any(rule.table == table for rule in _dump(NFT_MSG_GETRULE, _in_table(table), limit=1))


def counted_packets(table: str, chain: str) -> int | None:
    """Returns the first counter of a chain, or None if there is none."""
    for rule in _dump(NFT_MSG_GETRULE, _in_table(table) + attribute(NFTA_RULE_CHAIN, _string(chain))):
        for counter in rule.expressions("counter"):
            return int.from_bytes(counter[NFTA_COUNTER_PACKETS])
    return None


class Change(NamedTuple):
    """Someone has changed a table. With neither field set, notifications were lost, and any table may have changed."""

    our_table: str | None  # It is None for someone else's table.
    port: int | None  # This is the netlink port of the program that made the change.


LOST = Change(None, None)


class RuleSetEvents:
    """Tells its listeners of changes to nftables, except for those to the elements of other people's sets."""

    def __init__(self) -> None:
        self._subscription = netlink_socket.Subscription(NETLINK_NETFILTER, [NFNLGRP_NFTABLES])
        self.listeners: list[Callable[[Change], None]] = []
        asyncio.get_running_loop().add_reader(self._subscription, self._read, netlink_socket.MAX_NOTIFICATIONS)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._subscription)
        self._subscription.close()

    def catch_up(self) -> None:
        """The kernel notifies within the commit, so afterwards we know of every change that is complete by now."""
        self._read(netlink_socket.WHOLE_BUFFER)

    def _read(self, limit: int) -> None:
        for change in dict.fromkeys(self._changes(limit)):
            for listener in self.listeners:
                listener(change)

    def _changes(self, limit: int) -> Iterator[Change]:
        try:
            for datagram in self._subscription.read(limit):
                yield from _changes_in(datagram)
        except netlink_socket.Overflow:
            yield LOST
            yield from self._changes(netlink_socket.WHOLE_BUFFER)  # What came before the loss is still queued.


def _changes_in(datagram: bytes) -> Iterator[Change]:
    """A datagram comes from one transaction, so we parse only as much of it as can still tell us something new."""
    may_be_ours = _string(OUR_NAME) in datagram
    has_named_ours = False
    for message in netlink_socket.messages(datagram):
        kind = message.type & 0xFF
        is_element = kind in _ELEMENT_MESSAGES
        if kind == NFT_MSG_NEWGEN or (is_element and (has_named_ours or not may_be_ours)):
            continue
        if not may_be_ours:
            yield Change(None, message.port)
            return
        table = _read_object(message).table
        if table in (f"inet {OUR_NAME}", f"netdev {OUR_NAME}"):
            has_named_ours = True
            yield Change(table, message.port)
        elif not is_element:
            yield Change(None, message.port)
