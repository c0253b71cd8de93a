"""Reads other people's nftables tables. Their size is not up to us, so every read has a limit.

The rules come from `nft -j`. Of a match that iptables-nft has added, that shows only the name, and so would not tell
"established" from "new". The options of those matches therefore come from netlink, as the kernel's own structures.
"""

import re
from dataclasses import dataclass
from pathlib import Path

from clat.errors import ClatError
from clat.kernel import nfnetlink
from clat.kernel.nfnetlink import text
from clat.kernel.programs import read_program
from clat.kernel.ruleset import FILTER_TABLE

MAX_LISTING_BYTES = 4_000_000  # This is about 12,000 rules.
MAX_RULES = 50_000
MAX_SEPARATE_TABLES = 16
TIMEOUT = 5

# These are from linux/netfilter/nf_tables.h and nf_tables_compat.h.
NFT_TABLE_F_DORMANT = 0x1
NFTA_RULE_HANDLE = 3
NFTA_MATCH_NAME = 1
NFTA_MATCH_REV = 2
NFTA_MATCH_INFO = 3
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
    return Tables(nfnetlink.list_tables())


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
    for rule in nfnetlink.list_rules(MAX_RULES):
        for match in rule.expressions("match"):
            key = rule.table, int.from_bytes(rule.attributes[NFTA_RULE_HANDLE])
            name, revision = text(match[NFTA_MATCH_NAME]), int.from_bytes(match[NFTA_MATCH_REV])
            found.setdefault(key, []).append((name, revision, match[NFTA_MATCH_INFO][:_MAX_MATCH_BYTES]))
    return found


def has_dhcpv4_server() -> bool:
    """Whether some program of this machine has UDP port 67."""
    try:
        with Path("/proc/net/udp").open() as sockets:
            return any(line.split()[1].endswith(f":{67:04X}") for line in sockets)
    except OSError:
        return False
