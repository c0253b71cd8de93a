"""Plain Linux, where every job is ours. Under systemd it hears how we are (sd_notify(3))."""

import os
import socket
from collections.abc import Callable
from contextlib import suppress

from clat.config.schema import Config
from clat.model.facts import Provided
from clat.model.plan import Plan


class Platform:
    def __init__(self) -> None:
        self._manager: socket.socket | None = None
        if address := os.environ.pop("NOTIFY_SOCKET", None):
            self._manager = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
            with suppress(OSError):
                self._manager.connect("\0" + address[1:] if address.startswith("@") else address)

    def watch(self, changed: Callable[[], None]) -> None:
        """Calls `changed` whenever `look` may find something new."""

    async def poll(self, config: Config) -> tuple[Config, Provided | None]:
        return config, None

    def ours_of(self, plan: Plan) -> Plan:
        """The plan without what the platform carries out."""
        return plan

    async def hand_over(self, plan: Plan) -> None:
        """Gives it the rest."""

    def sd_notify(self, news: str) -> None:
        if self._manager:
            with suppress(OSError):
                self._manager.send(news.encode())
