"""Small facts about the machine."""

import time
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address
from pathlib import Path

MAX_RESOLVERS = 8
_RESOLVER_FILES = "/run/systemd/resolve/resolv.conf", "/etc/resolv.conf"


def now() -> float:
    """The agent's clock: it runs on through a suspend, and nobody can set it."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


def boot_id() -> str:
    return Path("/proc/sys/kernel/random/boot_id").read_text().strip()


def resolvers() -> tuple[IPv4Address | IPv6Address, ...]:
    """The system's name servers, for an uplink that names none to us."""
    found = []
    for path in _RESOLVER_FILES:
        with suppress(OSError), open(path, errors="replace") as file:
            for words in map(str.split, file.readlines(1 << 16)):
                with suppress(ValueError, IndexError):
                    found += [ip_address(words[1].partition("%")[0])] if words[0] == "nameserver" else []
    return tuple(dict.fromkeys(address for address in found if not address.is_loopback))[:MAX_RESOLVERS]
