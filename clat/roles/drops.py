"""The reasons for a drop that roles add to the translator's. docs/drops.md explains each."""

from clat.xlat.drops import DropReason, Reason


class YadaReason(DropReason):
    NOT_YADA = "not-yada"
    FOREIGN_SOURCE_REALM = "foreign-source-realm"
    ENVELOPE_FRAGMENTED = "envelope-fragmented"
    POOL_EXHAUSTED = "pool-exhausted"


# The metrics have a series for each of these, whatever the role.
DROP_REASONS: tuple[DropReason, ...] = (*Reason, *YadaReason)
