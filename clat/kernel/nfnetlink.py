"""The little that we ask nftables directly. The program nft first reads all of everybody's rule sets, however large."""

import asyncio
import struct
from collections.abc import Callable, Iterator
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
NFTA_RULE_CHAIN = 2
NFTA_RULE_EXPRESSIONS = 4
NFTA_EXPR_NAME = 1
NFTA_EXPR_DATA = 2
NFTA_COUNTER_PACKETS = 2

NFGENMSG = struct.Struct("=B3x")  # It holds the family.
_ELEMENT_MESSAGES = NFT_MSG_NEWSETELEM, NFT_MSG_DELSETELEM, NFT_MSG_DESTROYSETELEM
_FAMILY_NAMES = {number: name for name, number in NFPROTO.items()}
OUR_NAME = "clat"


def _string(text: str) -> bytes:
    return text.encode() + b"\0"


def _table_of(message: Message) -> str:
    """Returns it as nft writes it, such as `inet clat`."""
    name = attributes(message.body, NFGENMSG.size).get(NFTA_TABLE, b"").rstrip(b"\0").decode(errors="replace")
    return f"{_FAMILY_NAMES.get(message.body[0])} {name}"


def list_tables() -> list[str]:
    with Connection(NETLINK_NETFILTER) as connection:
        kind = NFNL_SUBSYS_NFTABLES << 8 | NFT_MSG_GETTABLE
        return connection.dump(kind, NFGENMSG.pack(0), lambda stream: [_table_of(message) for message in stream])


def counted_packets(table: str, chain: str) -> int | None:
    """Returns the first counter of a chain, or None if there is none."""
    family, name = table.split()
    request = NFGENMSG.pack(NFPROTO[family]) + attribute(NFTA_TABLE, _string(name))
    request += attribute(NFTA_RULE_CHAIN, _string(chain))
    with Connection(NETLINK_NETFILTER) as connection:
        rules = connection.dump(NFNL_SUBSYS_NFTABLES << 8 | NFT_MSG_GETRULE, request, list)
    for rule in rules:
        for _, element in attribute_list(attributes(rule.body, NFGENMSG.size).get(NFTA_RULE_EXPRESSIONS, b"")):
            expression = attributes(element)
            if expression[NFTA_EXPR_NAME] == _string("counter"):
                return int.from_bytes(attributes(expression[NFTA_EXPR_DATA])[NFTA_COUNTER_PACKETS])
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
    may_be_ours = _string(OUR_NAME) in datagram  # This spares us the parsing of somebody's blocklist.
    for message in netlink_socket.messages(datagram):
        kind = message.type & 0xFF
        if kind == NFT_MSG_NEWGEN:  # It only ends a transaction.
            continue
        table = _table_of(message) if may_be_ours else ""
        if table in (f"inet {OUR_NAME}", f"netdev {OUR_NAME}"):
            yield Change(table, message.port)
        elif kind not in _ELEMENT_MESSAGES:
            yield Change(None, message.port)
