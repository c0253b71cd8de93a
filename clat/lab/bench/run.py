"""Runs the parts of the benchmark."""

from collections.abc import Callable, Collection

from clat.lab.bench import footprint, names, scaling, traffic
from clat.lab.bench.results import Run
from clat.lab.network import Lab

PARTS: dict[str, Callable[[Lab, Run], None]] = {
    "traffic": traffic.measure,
    "dns": names.measure,
    "agent": footprint.measure,
    "scaling": scaling.measure,
}


def run_benchmark(run: Run, parts: Collection[str]) -> None:
    for part in parts:
        with Lab() as lab:
            PARTS[part](lab, run)
