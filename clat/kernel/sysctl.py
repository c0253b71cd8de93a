"""Network sysctls, named by their path below /proc/sys/net, as interface names may hold dots."""

import logging
import re
from pathlib import Path

from clat.errors import ClatError

_ROOT = Path("/proc/sys/net")
_NAME = re.compile(r"(ipv4|ipv6|netfilter)(/\w[\w.@+-]*)+")
# Writing one of these overwrites others, which a clean stop must restore too (net/ipv4/devinet.c, net/ipv6/addrconf.c).
_OVERWRITES = {
    "ipv4/ip_forward": ("ipv4/conf/*/forwarding", "ipv4/conf/all/accept_redirects"),
    "ipv6/conf/all/forwarding": ("ipv6/conf/*/forwarding", "ipv6/conf/*/force_forwarding"),
}
log = logging.getLogger(__name__)


def read(name: str) -> int | None:
    try:
        return int((_ROOT / name).read_bytes())
    except (OSError, ValueError):
        return None


def write(name: str, value: int) -> None:
    """Does nothing if the value is right already, or its interface is gone."""
    if not _NAME.fullmatch(name) or read(name) in (None, value):
        return
    try:
        (_ROOT / name).write_text(str(value))
        log.debug("sysctl: %s = %d", name, value)
    except FileNotFoundError:
        pass
    except OSError as error:
        raise ClatError(f"cannot set {_ROOT / name} ({error.strerror}); is /proc/sys mounted read-only?") from None


def overwrites_others(name: str) -> bool:
    return name in _OVERWRITES


def snapshot(name: str) -> dict[str, int]:
    """Returns what to write, in this order, to undo a write to `name`."""
    others = (str(path.relative_to(_ROOT)) for pattern in _OVERWRITES.get(name, ()) for path in _ROOT.glob(pattern))
    # Interfaces last: a write to `default` spreads to those that were never set.
    ordered = name, *sorted(others, key=lambda other: "/default/" not in other)
    return {each: value for each in ordered if (value := read(each)) is not None}
