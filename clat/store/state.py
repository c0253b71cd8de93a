"""What must survive a reboot."""

from dataclasses import dataclass, replace

from clat.model.learned import AdvertisedPrefix, Lease
from clat.store.files import Directory, Document


@dataclass(frozen=True)
class Moment:
    """Ties the agent's clock to the calendar, which alone can span a reboot."""

    boot: str = ""
    clock: float = 0
    calendar: float = 0


@dataclass(frozen=True)
class State:
    duid: bytes = b""
    secret: bytes = b""
    uplink: str | None = None
    lease: Lease = Lease()
    announced: tuple[AdvertisedPrefix, ...] = ()
    saved: Moment = Moment()

    def as_of(self, now: Moment) -> "State":
        """On this boot's clock. A wrong calendar does little harm: the server is asked to confirm the lease."""
        if now.boot == self.saved.boot:
            return self
        elapsed = max(0, now.calendar - self.saved.calendar)
        lease = self.lease.shifted(now.clock - self.saved.clock - elapsed)
        return replace(
            self, saved=now, lease=lease, announced=tuple(replace(each, stale_until=None) for each in self.announced)
        )


def open_state(directory: Directory) -> Document[State]:
    return Document(directory, "state.json", State, version=1)
