"""The fast path: the eBPF program, loaded once and then steered through its maps."""

import sys
from collections.abc import Mapping
from pathlib import Path

from clat.datapath.ebpf import tables
from clat.datapath.ebpf.libbpf import BpfObject
from clat.xlat.config import TranslatorConfig


class FastPath:
    """Raises OSError, with a cause that a user can act on, where it cannot load."""

    def __init__(self) -> None:
        self._object = BpfObject(Path(__file__).with_name(f"translate-{sys.byteorder}.o"), "translate")
        self._contents: dict[str, Mapping[bytes, bytes]] = {}

    def load(self, translation: TranslatorConfig) -> None:
        """Changes only what differs, and adds before it removes, so that a mapping that stays loses no packet."""
        wanted = tables.contents(translation)
        for name, entries in wanted.items():
            present = self._contents.get(name, {})
            for key, value in entries.items():
                if present.get(key) != value:
                    self._object.update(name, key, value)
        for name, entries in wanted.items():
            for key in self._contents.get(name, {}).keys() - entries.keys():
                self._object.delete(name, key)
        self._contents = wanted

    def attach(self, ifindex: int) -> None:
        """Takes the place of an earlier agent's program in one step."""
        self._object.attach(ifindex)

    def counts(self) -> tuple[int, int]:
        """Packets translated to IPv6 and to IPv4."""
        return self._object.counter("counters", 0), self._object.counter("counters", 1)
