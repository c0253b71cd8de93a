"""What the running translator notices."""

import logging
from collections.abc import Callable

from clat.kernel.system import now
from clat.roles.drops import YadaReason
from clat.xlat.drops import DropReason, Reason
from clat.xlat.headers import Packet
from clat.xlat.translator import Observer

PATH_MTU_LIFETIME = 600  # RFC 8201 §4
LOG_INTERVAL = 600
_LOGGED: dict[DropReason, str] = {
    Reason.ZERO_CHECKSUM: "UDP came without a checksum",  # RFC 7915 §4.5
    Reason.HEADER_BEHIND_FRAGMENT: "an extension header followed a Fragment Header",  # §5.1.1
    YadaReason.NOT_YADA: "a host does not know YADA; run the agent there, or remove its double-A record",
    YadaReason.POOL_EXHAUSTED: "no address is left for a new peer; enlarge yada.pool",
}
log = logging.getLogger(__name__)


class LiveObserver(Observer):
    def __init__(self) -> None:
        super().__init__()
        self.on_change: Callable[[], None] = lambda: None
        self._path_mtu, self.path_mtu_until = 0, 0.0
        self._quiet_until = dict.fromkeys(_LOGGED, 0.0)

    @property
    def path_mtu(self) -> int | None:
        return self._path_mtu if now() < self.path_mtu_until else None

    def path_narrowed(self, mtu: int) -> None:
        if mtu < (self.path_mtu or 0xFFFF):
            self._path_mtu, self.path_mtu_until = mtu, now() + PATH_MTU_LIFETIME
            self.on_change()

    def dropped(self, reason: DropReason, packet: Packet | None) -> None:
        super().dropped(reason, packet)
        if reason in self._quiet_until and now() >= self._quiet_until[reason]:
            self._quiet_until[reason] = now() + LOG_INTERVAL
            which = f" ({packet})" if packet else ""
            log.warning("dropped, %s%s: %s; `clat status` counts further ones", reason, which, _LOGGED[reason])
