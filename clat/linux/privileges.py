"""Capabilities."""

import re
from pathlib import Path

from clat.errors import ClatError

NET_ADMIN = 12


def effective_capabilities() -> int:
    found = re.search(r"CapEff:\s*(\w+)", Path("/proc/self/status").read_text())
    return int(found[1], 16) if found else 0


def require_network_admin(command: str) -> None:
    if not effective_capabilities() >> NET_ADMIN & 1:
        raise ClatError(f"`clat {command}` needs root (CAP_NET_ADMIN); run it with sudo")
