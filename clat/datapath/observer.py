"""What the running translator notices."""

import logging
from collections.abc import Callable, Mapping

from clat.clock import now
from clat.xlat.drops import DropReason, Reason
from clat.xlat.headers import Packet
from clat.xlat.translator import Observer

PATH_MTU_LIFETIME = 600  # RFC 8201 §4
LOG_INTERVAL = 600
# RFC 7915 asks for these two drops to be logged (§4.5, §5.1.1).
_HINTS: dict[DropReason, str] = {
    Reason.ZERO_CHECKSUM: "UDP came without a checksum",
    Reason.HEADER_BEHIND_FRAGMENT: "an extension header followed a Fragment Header",
}
log = logging.getLogger(__name__)


class LiveObserver(Observer):
    def __init__(self, hints: Mapping[DropReason, str]) -> None:
        """A drop whose reason has a hint is logged now and then. All others are only counted."""
        super().__init__()
        self.changed: Callable[[], None] = lambda: None
        self.path_mtu_until = 0.0
        self._path_mtu = 0
        self._hints = _HINTS | dict(hints)
        self._quiet_until = dict.fromkeys(self._hints, 0.0)

    @property
    def path_mtu(self) -> int | None:
        return self._path_mtu if now() < self.path_mtu_until else None

    def path_narrowed(self, mtu: int) -> None:
        if mtu < (self.path_mtu or 0xFFFF):
            self._path_mtu, self.path_mtu_until = mtu, now() + PATH_MTU_LIFETIME
            self.changed()

    def dropped(self, reason: DropReason, packet: Packet | None) -> None:
        super().dropped(reason, packet)
        if reason in self._quiet_until and now() >= self._quiet_until[reason]:
            self._quiet_until[reason] = now() + LOG_INTERVAL
            which = f" ({packet})" if packet else ""
            log.warning("dropped, %s%s: %s; `clat status` counts further ones", reason, which, self._hints[reason])
