"""The agent's clock. Every lifetime and deadline is a time on it."""

import time
from pathlib import Path


def now() -> float:
    """Returns the seconds since the boot. This clock runs on through a suspend, and nobody can set it."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


def boot_id() -> str:
    """Tells one boot, and so one run of the clock, from the next."""
    return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
