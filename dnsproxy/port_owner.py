"""Finds out which program holds a port, as far as /proc tells."""

import os
from contextlib import suppress
from pathlib import Path

_LISTENING = {"udp": "07", "udp6": "07", "tcp": "0A", "tcp6": "0A"}
_names: dict[str, str] = {}  # This keeps each socket's owner from when we could still look into other processes.


def port_owner(port: int) -> str:
    """Only root can find the names, so a program that gives up root calls this once beforehand."""
    users = {}
    for table, state in _LISTENING.items():
        with suppress(OSError):
            for row in map(str.split, Path("/proc/thread-self/net", table).read_text().splitlines()[1:]):
                if row[1].endswith(f":{port:04X}") and row[3] == state:
                    users[f"socket:[{row[9]}]"] = row[7]
    for gone in _names.keys() - users.keys():
        del _names[gone]
    if users.keys() - _names.keys():
        _remember_owners(set(users))
    owners = {_names.get(held, f"a program of user {user}") for held, user in users.items()}
    return ", ".join(sorted(filter(None, owners))) or "another program"


def _remember_owners(sockets: set[str]) -> None:
    """Our own sockets get an empty name, so that we never blame ourselves."""
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            for held in sockets & {os.readlink(each) for each in (process / "fd").iterdir()}:
                name = ascii((process / "comm").read_bytes().strip())[2:-1]
                _names[held] = "" if process.name == str(os.getpid()) else f"{name} (process {process.name})"
