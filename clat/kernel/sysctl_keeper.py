"""Sets the sysctls that are wanted, and gives each its first value back when it no longer is."""

from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace

from clat.kernel import sysctl
from clat.kernel.state import Sysctl
from clat.store.files import Document
from clat.store.journal import Journal

Attempt = Callable[[Sysctl | None], AbstractContextManager[None]]  # It notes a refusal, and lets us go on.


class SysctlKeeper:
    def __init__(self, journal: Document[Journal]) -> None:
        self._journal = journal

    def first_value(self, name: str) -> int | None:
        """Returns a sysctl as it would be without us."""
        return self._journal.value.sysctls.get(name, {}).get(name, sysctl.read(name))

    def apply(self, wanted: tuple[Sysctl, ...], attempt: Attempt) -> None:
        self._restore_all_but({setting.name for setting in wanted}, attempt)
        self._journal.save(replace(self._journal.value, kept_sysctls=tuple(each.name for each in wanted if each.stays)))
        for group in _groups(wanted):
            differing = [setting for setting in group if _differs(setting)]
            self._record(differing)
            for setting in differing:
                with attempt(setting):
                    sysctl.write(setting.name, setting.value)

    def restore(self, attempt: Attempt) -> list[str]:
        """Returns the names of those that we have set, and leave so because others now depend on them."""
        kept = [name for name in self._journal.value.kept_sysctls if name in self._journal.value.sysctls]
        self._restore_all_but(kept, attempt)
        return kept

    def _record(self, settings: list[Sysctl]) -> None:
        journal = self._journal.value
        first = {each.name: sysctl.snapshot(each.name) for each in settings if each.name not in journal.sysctls}
        written = {each.name: each.value for each in settings}
        self._journal.save(replace(journal, sysctls=journal.sysctls | first, written=journal.written | written))

    def _restore_all_but(self, names: Collection[str], attempt: Attempt) -> None:
        sysctls, written = dict(self._journal.value.sysctls), dict(self._journal.value.written)
        for name in [each for each in reversed(sysctls) if each not in names]:
            with attempt(None):
                someone_has_changed_it = name in written and sysctl.read(name) != written[name]
                if not someone_has_changed_it:
                    for each, value in sysctls[name].items():
                        sysctl.write(each, value)
                del sysctls[name]
                written.pop(name, None)
        self._journal.save(replace(self._journal.value, sysctls=sysctls, written=written))


def _differs(setting: Sysctl) -> bool:
    value = sysctl.read(setting.name)
    if value is None:  # Its interface has gone, or this kernel does not have it.
        return False
    return value < setting.value if setting.is_minimum else value != setting.value


def _groups(wanted: tuple[Sysctl, ...]) -> Iterator[list[Sysctl]]:
    """The journal is written once for a group. A group ends with a sysctl that overwrites others."""
    group = []
    for setting in wanted:
        group.append(setting)
        if sysctl.overwrites_others(setting.name):
            yield group
            group = []
    yield group
