"""Asks the running agent."""

import json
import os
import socket
from typing import Any

from clat.errors import ClatError, UsageError

SOCKET_NAME = "control.sock"
Message = dict[str, Any]


class NoAgent(ClatError):
    pass


def socket_path(directory_fd: int) -> str:
    """A socket's path ends at 107 bytes, and this one is short whatever the directory is called."""
    return f"/proc/self/fd/{directory_fd}/{SOCKET_NAME}"


def ask(runtime_dir: str, command: str, timeout: float = 5, **arguments: object) -> Message:
    try:
        directory = os.open(runtime_dir, os.O_PATH)
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(timeout)
            try:
                connection.connect(socket_path(directory))
            finally:
                os.close(directory)
            connection.sendall(json.dumps({"command": command, **arguments}).encode() + b"\n")
            answer: Message = json.loads(connection.makefile("rb").readline())
    except (FileNotFoundError, ConnectionRefusedError):
        raise NoAgent(f"no agent is running with {runtime_dir}; start one with `clat run`") from None
    except (OSError, ValueError) as error:
        raise ClatError(f"the agent at {runtime_dir} does not answer ({error}); see its log") from None
    if "error" in answer:
        raise (UsageError if answer.get("exit_status") == UsageError.exit_status else ClatError)(answer["error"])
    return answer
