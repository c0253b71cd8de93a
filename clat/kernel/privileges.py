"""Giving up root. Capabilities belong to threads, so this must happen before there is a second one."""

import ctypes
import os
import pwd
import re
import struct
from pathlib import Path

from clat.errors import ClatError, UsageError

NET_BIND_SERVICE, NET_ADMIN, NET_RAW, BPF = 10, 12, 13, 39
_KEEP_CAPABILITIES, _NO_NEW_PRIVILEGES, _AMBIENT, _RAISE, _CLEAR = 8, 38, 47, 2, 4  # prctl(2)
_VERSION_3 = 0x20080522
_libc = ctypes.CDLL(None, use_errno=True)


def effective_capabilities() -> int:
    found = re.search(r"CapEff:\s*(\w+)", Path("/proc/thread-self/status").read_text())
    return int(found[1], 16) if found else 0


def require_network_admin(command: str) -> None:
    if ~effective_capabilities() & (1 << NET_ADMIN | 1 << NET_RAW):
        raise ClatError(f"`clat {command}` needs root (CAP_NET_ADMIN and CAP_NET_RAW); run it with sudo")


def find_user(name: str | None) -> pwd.struct_passwd:
    for candidate in [name] if name else ["clat", "nobody"]:
        try:
            return pwd.getpwnam(candidate)
        except KeyError:
            continue
    raise UsageError(f"there is no user {name or 'clat'} to run as; add one, or set `user`")


def _checked(result: int) -> None:
    if result:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def _prctl(*arguments: int) -> None:
    _checked(_libc.prctl(*(ctypes.c_ulong(each) for each in (*arguments, 0, 0, 0, 0)[:5])))


def _set_capabilities(held: int, inheritable: int) -> None:
    words = [each >> shift & 0xFFFFFFFF for shift in (0, 32) for each in (held, held, inheritable)]
    _checked(_libc.capset(ctypes.create_string_buffer(struct.pack("Ii", _VERSION_3, 0)), struct.pack("6I", *words)))


def become(user: pwd.struct_passwd, uses_ebpf: bool) -> None:
    """Raises OSError. Of what we keep, programs that we start inherit only what nft needs."""
    kept = effective_capabilities() & (1 << NET_BIND_SERVICE | 1 << NET_ADMIN | 1 << NET_RAW | uses_ebpf << BPF)
    if os.geteuid() == 0:
        _prctl(_KEEP_CAPABILITIES, 1)
        os.setgroups([])
        os.setgid(user.pw_gid)
        os.setuid(user.pw_uid)
    _set_capabilities(kept, 1 << NET_ADMIN)
    _prctl(_AMBIENT, _RAISE, NET_ADMIN)
    _prctl(_NO_NEW_PRIVILEGES, 1)


def shed_capabilities() -> None:
    """For the calling thread, and the programs that it starts."""
    _prctl(_AMBIENT, _CLEAR)
    _set_capabilities(0, 0)
