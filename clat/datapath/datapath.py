"""The TUN with both translators behind it."""

import asyncio
import errno
from collections.abc import Callable

from clat.agent.role import Role
from clat.config.schema import Config
from clat.control.client import Message
from clat.datapath.ebpf import FastPath
from clat.datapath.observer import LiveObserver
from clat.datapath.tun import Tun
from clat.datapath.tun_reader import TunReader
from clat.errors import FatalError
from clat.xlat.config import TranslatorConfig
from clat.xlat.translator import PacketFunction, Translator


class Datapath:
    def __init__(self, config: Config, role: Role) -> None:
        self.role = role
        self._function: PacketFunction | None = None
        self._must_be_fast = config.datapath == "ebpf"
        self.fast_path: FastPath | None = None
        self.why_python: str | None = 'datapath = "python" is set' if config.datapath == "python" else None
        if not role.uses_ebpf:
            self._fall_back(OSError(errno.ENOTSUP, f"the {config.role} role has no eBPF path"))
        if not self.why_python:
            try:
                self.fast_path = FastPath()
            except OSError as error:
                self._fall_back(error)
        self.tun = Tun(config.device)
        self.observer = LiveObserver()
        self._translation: TranslatorConfig | None = None
        self.on_device_lost: Callable[[], None] = lambda: None

    def _fall_back(self, error: OSError) -> None:
        if self._must_be_fast:
            raise FatalError(f'eBPF is not available: {error.strerror}; or set datapath = "auto"')
        self.fast_path, self.why_python = None, error.strerror

    def reconnect(self) -> None:
        try:
            self.tun.connect()
        except OSError as error:
            if error.errno != errno.EEXIST:  # we still hold it
                raise
        self._translation = None

    async def load(self, translation: TranslatorConfig, ifindex: int) -> None:
        """Fills the maps before it attaches the program, which may take over from an earlier agent's."""
        try:
            if translation != self._translation:
                # A large table takes a while, and packets keep flowing meanwhile.
                pump = await asyncio.to_thread(self._build, translation)
                self._translation = translation
                asyncio.get_running_loop().add_reader(self.tun.fd, self._drain, pump)
            if self.fast_path:
                self.fast_path.attach(ifindex)
        except OSError as error:
            if error.errno in (errno.ENODEV, errno.ENOMEM):
                raise
            self._fall_back(error)
            await self.load(translation, ifindex)

    def _build(self, translation: TranslatorConfig) -> TunReader:
        if self.fast_path:
            self.fast_path.load(translation)
        earlier, self._function = self._function, self.role.packet_function(translation, self.observer)
        if isinstance(earlier, Translator) and isinstance(self._function, Translator):
            self._function.reassembly = earlier.reassembly  # with the fragments that are under way
        return TunReader(self.tun.fd, self._function)

    def _drain(self, pump: TunReader) -> None:
        try:
            pump.drain()
        except OSError:
            asyncio.get_running_loop().remove_reader(self.tun.fd)
            self._translation = None
            self.on_device_lost()

    def traffic(self) -> tuple[int, int]:
        """Packets sent, and received from beyond the NAT64: an IPv6 router's error is no sign of life."""
        fast, slow = self.fast_path.counts() if self.fast_path else (0, 0), self.observer.counters
        return fast[0] + slow.to_ipv6, fast[1] + slow.to_ipv4 - slow.from_routers

    def packets(self) -> Message:
        fast = self.fast_path.counts() if self.fast_path else (0, 0)
        counters = self.observer.counters
        return {
            "ebpf": {"4to6": fast[0], "6to4": fast[1]},
            "python": {"4to6": counters.to_ipv6, "6to4": counters.to_ipv4},
            "dropped": dict(sorted(counters.dropped.items())),
            "icmp_errors": {"sent": counters.errors_sent, "suppressed": counters.errors_suppressed},
        }
