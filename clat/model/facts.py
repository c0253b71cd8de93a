"""What a plan is made from, besides the configuration."""

from dataclasses import dataclass

from clat.model.kernel import Kernel


@dataclass(frozen=True)
class Facts:
    now: float
    kernel: Kernel
    path_mtu: int | None = None  # what a recent Packet Too Big said
