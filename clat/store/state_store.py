"""The journal and the stored state, as the agent uses them."""

import os
import time
from dataclasses import replace
from typing import Any

from clat.kernel import system
from clat.model.learned import Learned
from clat.store.files import Directory
from clat.store.journal import open_journal
from clat.store.state import Moment, open_state


def _this_moment() -> Moment:
    return Moment(system.boot_id(), system.now(), time.time())


class StateStore:
    def __init__(self, runtime: Directory, state: Directory) -> None:
        self.journal, self._stored = open_journal(runtime), open_state(state)
        self.state = self._stored.value.as_of(_this_moment())
        self.store(secret=self.journal.value.secret or self.state.secret or os.urandom(16))

    def recall(self) -> Learned:
        """Unknown is not absent: what an earlier agent knew counts until it runs out."""
        journal = self.journal.value
        if journal.boot == system.boot_id():
            return journal.learned
        return Learned(self.state.uplink, lease=self.state.lease)

    def note(self, learned: Learned) -> None:
        self.journal.save(replace(self.journal.value, learned=learned, boot=system.boot_id(), secret=self.state.secret))
        if learned.lease != self.state.lease:
            self.store(uplink=learned.uplink, lease=learned.lease)

    def store(self, **changes: Any) -> None:
        """Writes only on a change, to spare the flash; or if the last write failed."""
        if (changed := replace(self.state, **changes)) != self.state:
            self.state = replace(changed, saved=_this_moment())
        self._stored.save(self.state)
