"""The conversation with netifd."""

import asyncio
import json
import logging
import os
from collections.abc import Callable
from dataclasses import replace
from subprocess import PIPE, Popen
from typing import Any

from clat.clock import now
from clat.config.schema import Config
from clat.errors import ClatError
from clat.kernel.state import KernelState
from clat.model.facts import Provided
from clat.platforms.linux import Platform
from clat.platforms.openwrt.netifd import read_dump, update_for
from clat.platforms.openwrt.options import Options
from clat.topology.topology import Topology

log = logging.getLogger(__name__)
MAX_DUMP = 4_000_000
# ubus serves root alone. This shell stays root after we have stopped being it, and knows just two requests.
# Its standard error carries netifd's events.
_MESSENGER = r"""
ubus subscribe network.interface >&2 2>/dev/null </dev/null &
while read -r update; do
    if [ -z "$update" ]; then
        ubus -S -t 3 call network.interface dump | tr -d '\n'
    else
        ours="\"action\":0,\"interface\":\"$1\""
        ubus -t 3 call network.interface notify_proto "{$ours,$update,$ours}" >/dev/null && printf '{}'
    fi 2>/dev/null
    echo
done
kill $! 2>/dev/null
"""


class OpenWrt(Platform):
    def __init__(self, options: Options) -> None:
        super().__init__()
        self._options = options
        self._messenger = Popen(["sh", "-c", _MESSENGER, "sh", options.interface], stdin=PIPE, stdout=PIPE, stderr=PIPE)
        self._reported: dict[str, Any] = {"link-up": False}

    def watch(self, changed: Callable[[], None]) -> None:
        assert self._messenger.stderr
        events, loop = self._messenger.stderr.fileno(), asyncio.get_running_loop()
        loop.add_reader(events, lambda: changed() if os.read(events, 1 << 16) else loop.remove_reader(events))

    def _ask(self, request: str) -> Any:
        assert self._messenger.stdin
        assert self._messenger.stdout
        try:
            os.write(self._messenger.stdin.fileno(), f"{request}\n".encode())
            return json.loads(self._messenger.stdout.readline(MAX_DUMP))
        except (OSError, ValueError):
            raise ClatError("netifd does not answer on ubus") from None

    async def poll(self, config: Config) -> tuple[Config, Provided | None]:
        try:
            wan, lans, provided = read_dump(await asyncio.to_thread(self._ask, ""), self._options, now())
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise ClatError(f"cannot read netifd's list of interfaces ({error!r})") from None
        return replace(config, wan=wan, lan=lans), provided

    def ours_of(self, wanted: KernelState) -> KernelState:
        """netifd installs the IPv4 routes, so that `defaultroute`, `ip4table` and LuCI work as usual."""
        return replace(wanted, routes=tuple(route for route in wanted.routes if route.destination.version == 6))

    async def hand_over(self, config: Config, topology: Topology, wanted: KernelState) -> None:
        update = update_for(config.device, topology, wanted, self._options.zone)
        if update != self._reported:
            log.debug("telling netifd: %s", update)
            await asyncio.to_thread(self._ask, json.dumps(update)[1:-1])
            self._reported = update
