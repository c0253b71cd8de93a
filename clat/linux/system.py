"""Small facts about the machine."""

import time
from contextlib import suppress
from ipaddress import IPv6Address
from pathlib import Path

_RESOLVER_FILES = "/run/systemd/resolve/resolv.conf", "/etc/resolv.conf"


def now() -> float:
    """The agent's clock: it runs on through a suspend, and nobody can set it."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


def boot_id() -> str:
    return Path("/proc/sys/kernel/random/boot_id").read_text().strip()


def resolvers() -> tuple[IPv6Address, ...]:
    """The system's IPv6 name servers, for an uplink that names none to us."""
    found = []
    for path in _RESOLVER_FILES:
        with suppress(OSError), open(path, errors="replace") as file:
            for words in map(str.split, file.readlines(1 << 16)):
                with suppress(ValueError, IndexError):
                    found += [IPv6Address(words[1].partition("%")[0])] if words[0] == "nameserver" else []
    return tuple(address for address in found if not address.is_loopback)
