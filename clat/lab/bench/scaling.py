"""Measures time and memory at one size of input, and at ten times that size."""

import os
import sys
import time

from clat.datapath.capture import CaptureWriter
from clat.lab.bench.contestants import many_mappings
from clat.lab.bench.footprint import resident_megabytes
from clat.lab.bench.results import Run, Work
from clat.lab.home import INTERFACES, PREFIXES, Home, static_home
from clat.lab.network import Lab
from clat.xlat.headers import TCP, Packet, build

_SIZES = 10_000, 100_000
_PACKET = build(Packet(4, 0xC0A80102, 0xC633640A, TCP, bytes(500), 500))


def measure(lab: Lab, run: Run) -> None:
    home = static_home(lab)
    for _ in range(run.rounds):
        for size in _SIZES:
            for name, task in ("Starting with mappings", _load), ("clat translate, packets", _translate):
                run.show(f"{name}: {size:,}")
                for unit, value in zip(("s", "MB at most"), task(home, size), strict=True):
                    run.add(Work(name, unit, (f"{_SIZES[0]:,}",)), f"{size:,}", value)


def _load(home: Home, size: int) -> tuple[float, float]:
    config = many_mappings(size)
    began, agent = time.monotonic(), home.start_agent(*INTERFACES, *PREFIXES, config=config)
    agent.wait_for("up", timeout=300)
    result = time.monotonic() - began, resident_megabytes(agent, "VmHWM")
    agent.stop()
    return result


def _translate(home: Home, size: int) -> tuple[float, float]:
    with open(capture := home.lan.folder / "in.pcap", "wb") as file:
        writer = CaptureWriter(file)
        for number in range(size):
            writer.write(number, _PACKET)
    # The child reports its own peak memory, because the kernel's figure for a child starts from its parent's.
    script = "import sys; from clat.cli import main; main(sys.argv[1:]); print(open('/proc/self/status').read())"
    began = time.monotonic()
    output = home.lan.run(
        sys.executable, "-c", script, "translate", "--config", os.devnull, *PREFIXES, capture, os.devnull, timeout=600
    )
    return time.monotonic() - began, int(output.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
