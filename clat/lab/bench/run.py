"""Measures TCP through each contestant."""

import json
from statistics import median

from clat.lab import peers
from clat.lab.bench.contestants import CONTESTANTS, bench_home
from clat.lab.network import Lab, require


def run_benchmark(lab: Lab, rounds: int, seconds: int) -> None:
    require("iperf3", "ethtool")
    home = bench_home(lab)
    home.provider.start("iperf3", "--server")
    peers.wait_for_port(home.provider, "tcp", 5201)
    samples: dict[tuple[str, str], list[float]] = {}
    for _ in range(rounds):
        for name, contestant in CONTESTANTS.items():
            with contestant(home) as target:
                for direction, flags in ("up", ()), ("down", ("-R",)):
                    report = json.loads(home.lan.run("iperf3", "-J", "-c", target, "-t", seconds, *flags))
                    samples.setdefault((direction, name), []).append(report["end"]["sum_received"]["bits_per_second"])
    for (direction, name), values in sorted(samples.items()):
        ratios = (f"{median(values) / median(samples[direction, base]):6.2f} x {base}" for base in ("plain", "tayga"))
        print(f"TCP {direction:<5}{name:<8}{median(values) / 1e9:6.2f} Gbit/s", *ratios)
