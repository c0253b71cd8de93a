"""Runs `clat lab` as a user does."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from clat.lab.scenarios import SCENARIOS

LAB = [sys.executable, "-m", "clat", "lab"]


def lab(*words, **options):
    return subprocess.run([*LAB, *words], capture_output=True, text=True, timeout=200, **options)


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_demo(scenario):
    done = lab("demo", "--scenario", scenario)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "    ok: " in done.stdout


def test_ctrl_c_leaves_nothing():
    with subprocess.Popen([*LAB, "demo"], stdout=subprocess.PIPE, text=True) as demo:
        next(line for line in demo.stdout if "clat run" in line)
        children = Path(f"/proc/{demo.pid}/task/{demo.pid}/children").read_text().split()
        names = {subprocess.getoutput(f"ip netns identify {pid}") for pid in children} - {""}
        demo.send_signal(signal.SIGINT)
        assert demo.wait(30) == 130
    assert names
    assert not names & set(os.listdir("/run/netns"))
    assert not [pid for pid in children if Path("/proc", pid).exists()]


def test_two_labs_are_up_at_once_and_leave_the_host_alone():
    def host():
        return subprocess.getoutput("ip -br link; ip route; nft list ruleset; cat /etc/resolv.conf")

    before, names = host(), [f"{letter}{os.getpid()}" for letter in "ab"]
    try:
        assert [lab("up", "--name", name).returncode for name in names] == [0, 0]
        for name in names:
            assert lab("exec", "--name", name, "lan", "ping", "-c1", "-w10", "198.51.100.10").returncode == 0
        assert lab("exec", "--name", name, "gateway", sys.executable, "-m", "clat", "status").returncode == 0
        assert host() == before
    finally:
        for name in names:
            lab("down", "--name", name)
    assert "is not up" in lab("exec", "--name", name, "lan", "true").stderr


@pytest.mark.parametrize(("action", "name"), [("demo", "tayga"), ("bench", "dnsperf")])
def test_a_missing_program_is_named_before_any_work(action, name):
    hidden = f'mount --bind /dev/null "$(command -v {name})" && exec {" ".join(LAB)} {action}'
    done = subprocess.run(["unshare", "--mount", "sh", "-c", hidden], capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stderr) == (1, f"clat: the lab needs {name}; on Debian, install {name}\n")


def test_the_benchmark_reports_its_rivals_as_json():
    report = json.loads(lab("bench", "--only", "dns", "--rounds", "1", "--json").stdout)
    ours = [row for row in report["results"] if row["contestant"] == "clat"]
    assert [(row["work"], list(row["ratios"])) for row in ours] == [
        ("DNS, cache hits", ["dnsmasq"]),
        ("DNS, cache misses", ["dnsmasq"]),
    ]
