"""Reads other people's nftables tables. Their size is not up to us, so every read has a limit.

The rules come from `nft -j`. Of a match that iptables-nft has added, that shows only the name, and so would not tell
"established" from "new". The options of those matches therefore come from netlink, as the kernel's own structures.
"""

import os
import re
import socket
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from clat.errors import ClatError
from clat.kernel.programs import read_program
from clat.kernel.ruleset import FILTER_TABLE

MAX_LISTING_BYTES = 4_000_000  # This is about 12,000 rules.
MAX_MESSAGES = 50_000
MAX_SEPARATE_TABLES = 16
TIMEOUT = 5

# These are from linux/netlink.h, linux/netfilter.h, linux/netfilter/nf_tables.h and nf_tables_compat.h.
NETLINK_NETFILTER = 12
NLMSG_ERROR = 2
NLMSG_DONE = 3
NLM_F_REQUEST = 0x1
NLM_F_DUMP = 0x300
NLA_TYPE_MASK = 0x3FFF
NFNL_SUBSYS_NFTABLES = 10
NFT_MSG_GETTABLE = 1
NFT_MSG_GETRULE = 7
NFT_TABLE_F_DORMANT = 0x1
NFTA_TABLE_NAME = 1
NFTA_TABLE_FLAGS = 2
NFTA_RULE_TABLE = 1
NFTA_RULE_HANDLE = 3
NFTA_RULE_EXPRESSIONS = 4
NFTA_EXPR_NAME = 1
NFTA_EXPR_DATA = 2
NFTA_MATCH_NAME = 1
NFTA_MATCH_REV = 2
NFTA_MATCH_INFO = 3
_FAMILIES = {1: "inet", 2: "ip", 3: "arp", 5: "netdev", 7: "bridge", 10: "ip6"}
_MESSAGE_HEADER, _ATTRIBUTE_HEADER = struct.Struct("=IH10x"), struct.Struct("=HH")
_MAX_MATCH_BYTES = 256  # The matches that we understand are all smaller.

XtMatch = tuple[str, int, bytes]  # These are its name, its revision and its options.
XtMatches = dict[tuple[str, int], list[XtMatch]]  # The key is a rule's table and handle.


@dataclass(frozen=True)
class Tables:
    flags: dict[str, int]  # The key is a table's family and name, such as "ip filter".

    @property
    def active(self) -> set[str]:
        """These see IP packets, and are not ours."""
        awake = {name for name, flags in self.flags.items() if not flags & NFT_TABLE_F_DORMANT}
        return {name for name in awake if name.startswith(("inet ", "ip ", "ip6 "))} - {FILTER_TABLE}


def list_tables() -> Tables:
    """It blocks, and raises OSError. `nft list tables` would fetch the elements of every set first."""
    return Tables(
        {
            f"{family} {_text(attributes[NFTA_TABLE_NAME])}": int.from_bytes(attributes[NFTA_TABLE_FLAGS])
            for family, attributes in _dump(NFT_MSG_GETTABLE)
        }
    )


async def json_listings(tables: Tables) -> list[str]:
    """nft 1.0.6 breaks off its JSON at a table with a flag, such as a dormant one. We then ask table by table."""
    has_flags = any(tables.flags.values())
    try:
        whole = await _listing("ruleset", max_bytes=MAX_LISTING_BYTES)
        if not has_flags or whole.rstrip().endswith("]}"):
            return [whole]
    except ClatError:
        if not has_flags:
            raise
    names = [name for name in tables.active if not tables.flags[name] and is_plain_name(name.partition(" ")[2])]
    if len(names) != len(tables.active) or len(names) > MAX_SEPARATE_TABLES:
        raise ClatError("this nft cannot list them as JSON")
    return [await _listing("table", *name.split(), max_bytes=MAX_LISTING_BYTES // len(names)) for name in names]


def is_plain_name(name: str) -> bool:
    """nft would read any other name of a table or a chain as part of its command."""
    return bool(re.fullmatch(r"[A-Za-z_][\w./-]*", name, re.ASCII))


async def _listing(*what: str, max_bytes: int) -> str:
    """It is terse, so the elements of named sets are not printed."""
    output = await read_program("nft", "-j", "-t", "list", *what, max_bytes=max_bytes, timeout=TIMEOUT)
    if not output.is_complete:
        raise ClatError(f"their listing is larger than {max_bytes:,} bytes")
    return output.text


def xt_matches() -> XtMatches:
    """It blocks, and raises OSError."""
    found: XtMatches = {}
    for family, rule in _dump(NFT_MSG_GETRULE):
        for _, element in _parts(rule.get(NFTA_RULE_EXPRESSIONS, b""), _ATTRIBUTE_HEADER):
            expression = _attributes(element)
            if _text(expression[NFTA_EXPR_NAME]) != "match":
                continue
            match = _attributes(expression[NFTA_EXPR_DATA])
            key = f"{family} {_text(rule[NFTA_RULE_TABLE])}", int.from_bytes(rule[NFTA_RULE_HANDLE])
            name, revision = _text(match[NFTA_MATCH_NAME]), int.from_bytes(match[NFTA_MATCH_REV])
            found.setdefault(key, []).append((name, revision, match[NFTA_MATCH_INFO][:_MAX_MATCH_BYTES]))
    return found


def has_dhcpv4_server() -> bool:
    """Whether some program of this machine has UDP port 67."""
    try:
        with Path("/proc/net/udp").open() as sockets:
            return any(line.split()[1].endswith(f":{67:04X}") for line in sockets)
    except OSError:
        return False


def _dump(request: int) -> Iterator[tuple[str, dict[int, bytes]]]:
    """Yields each object's family and attributes. A change during the dump causes another read, so it is not minded."""
    count = 0
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, NETLINK_NETFILTER) as link:
        link.settimeout(TIMEOUT)
        link.send(struct.pack("=IHH12x", 20, NFNL_SUBSYS_NFTABLES << 8 | request, NLM_F_REQUEST | NLM_F_DUMP))
        while count < MAX_MESSAGES:
            for kind, body in _parts(link.recv(1 << 16), _MESSAGE_HEADER):
                count += 1
                if kind == NLMSG_DONE:
                    return
                if kind == NLMSG_ERROR:
                    code = -struct.unpack_from("=i", body)[0]
                    raise OSError(code, os.strerror(code))
                if family := _FAMILIES.get(body[0]):
                    yield family, _attributes(body[4:])


def _parts(data: bytes, header: struct.Struct) -> Iterator[tuple[int, bytes]]:
    at = 0
    while at + header.size <= len(data):
        size, kind = header.unpack_from(data, at)
        yield kind & NLA_TYPE_MASK, data[at + header.size : at + size]
        at += max(header.size, (size + 3) & ~3)


def _attributes(data: bytes) -> dict[int, bytes]:
    return dict(_parts(data, _ATTRIBUTE_HEADER))


def _text(value: bytes) -> str:
    return value.rstrip(b"\0").decode(errors="replace")
