"""Who holds a port, as far as /proc tells."""

import os
from contextlib import suppress
from pathlib import Path

_LISTENING = {"udp": "07", "udp6": "07", "tcp": "0A", "tcp6": "0A"}
_names: dict[str, str] = {}  # by socket, from when we could still look into other processes


def port_owner(port: int) -> str:
    """Names need root, so a program that gives it up calls this once beforehand."""
    users = {}
    for table, state in _LISTENING.items():
        with suppress(OSError):
            for row in map(str.split, Path("/proc/thread-self/net", table).read_text().splitlines()[1:]):
                if row[1].endswith(f":{port:04X}") and row[3] == state:
                    users[f"socket:[{row[9]}]"] = row[7]
    for gone in _names.keys() - users.keys():
        del _names[gone]
    for process in Path("/proc").glob("[0-9]*") if users.keys() - _names.keys() else ():
        with suppress(OSError):
            for held in users.keys() & {os.readlink(each) for each in (process / "fd").iterdir()}:
                name = ascii((process / "comm").read_bytes().strip())[2:-1]
                _names[held] = "" if process.name == str(os.getpid()) else f"{name} (process {process.name})"
    owners = {_names.get(held, f"a program of user {user}") for held, user in users.items()}
    return ", ".join(sorted(filter(None, owners))) or "another program"
