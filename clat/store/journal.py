"""What the next start needs after a crash: written before the change that it records."""

from dataclasses import dataclass, field

from clat.model.kernel import Address, IpRule
from clat.model.learned import Learned
from clat.model.stored import stored_as
from clat.store.files import Directory, Document


@dataclass(frozen=True)
class Journal:
    sysctls: dict[str, dict[str, int]] = field(default_factory=dict)  # for each one that we set, how to undo it
    addresses: tuple[Address, ...] = ()
    proxies: tuple[Address, ...] = ()
    ip_rules: tuple[IpRule, ...] = field(default=(), metadata=stored_as("steering"))
    secret: bytes = b""  # a copy, for when the state directory cannot be written
    learned: Learned = Learned()
    boot: str = ""  # whose clock the times in `learned` are on


def open_journal(runtime: Directory) -> Document[Journal]:
    return Document(runtime, "journal.json", Journal, version=1)
