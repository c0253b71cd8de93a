"""Packets through each contestant."""

import json
from functools import partial

from clat.lab import peers
from clat.lab.bench.contestants import CONTESTANTS, bench_home
from clat.lab.bench.results import Run, Work
from clat.lab.network import Lab, require


def measure(lab: Lab, run: Run) -> None:
    require("iperf3", "ethtool")
    home = bench_home(lab)
    home.provider.start("iperf3", "--server")
    peers.wait_for_port(home.provider, "tcp", 5201)

    def tcp(*flags: object) -> float:
        report = json.loads(home.lan.run("iperf3", "-J", "-t", run.seconds, *flags))
        return float(report["end"]["sum_received"]["bits_per_second"] / 1e9)

    for _ in range(run.rounds):
        for name, contestant in CONTESTANTS.items():
            with contestant(home) as target:
                for direction, flags in ("up", ()), ("down", ("-R",)):
                    run.take(
                        Work(f"TCP {direction}", "Gbit/s", ("plain", "tayga")), name, partial(tcp, "-c", target, *flags)
                    )
