"""Measures what the agent itself costs: its start-up time, its memory, and its processor time while idle."""

import re
import socket
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

from clat.lab.agent import LabAgent
from clat.lab.bench.results import Run, Work
from clat.lab.home import GATEWAY, INTERFACES, PREFIXES, SERVER, Home, full_home
from clat.lab.network import Lab, wait_for
from clat.lab.traffic import open_socket, udp_echoes
from clat.services.wan.rfc7050 import query

START = Work("From start to the first IPv4 reply, prefixes given", "s")
MEMORY, IDLE = Work("Resident memory, all on", "MB"), Work("Processor use while idle", "%")
_SETTLE_SECONDS, _MEASURE_SECONDS = 8, 10


def measure(lab: Lab, run: Run) -> None:
    home = full_home(lab)
    wait_for(lambda: "2001:db8:1:" in home.gateway.run("ip", "address", "show", "-tentative"), "the uplink's address")
    for _ in range(run.rounds):
        run.take(START, "clat", partial(_start, home))
    for _ in range(run.rounds):
        home.services.announce({PREFIXES[1]: 1800})
        agent = home.start_agent(*INTERFACES, config=f'web.listen = "{GATEWAY}:4640"')
        agent.wait_for("up")
        home.services.stop("announcer")  # It advertises a hundred times as often as a router would.
        _use_everything(home)
        run.take(IDLE, "clat", partial(_idle, agent))
        run.add(MEMORY, "clat", resident_megabytes(agent))
        agent.stop()


def resident_megabytes(agent: LabAgent, field: str = "VmRSS") -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path(f"/proc/{agent.process.pid}/status").read_text())[0]) * 1024 / 1e6


def _start(home: Home) -> float:
    began, agent = time.monotonic(), home.start_agent(*INTERFACES, *PREFIXES)
    wait_for(lambda: udp_echoes(home.lan, SERVER, timeout=0.01), "IPv4")
    seconds = time.monotonic() - began
    agent.stop()
    return seconds


def _use_everything(home: Home) -> None:
    udp_echoes(home.lan, SERVER, 8000)
    for kind, port, request in (socket.SOCK_DGRAM, 53, query(1)), (socket.SOCK_STREAM, 4640, b"GET / HTTP/1.0\r\n\r\n"):
        with open_socket(home.lan, GATEWAY, kind) as client, suppress(OSError):
            client.connect((GATEWAY, port))
            client.send(request)
            client.recv(1 << 16)


def _idle(agent: LabAgent) -> float:
    def nanoseconds() -> int:
        return sum(
            int(each.read_text().split()[0]) for each in Path(f"/proc/{agent.process.pid}").glob("task/*/schedstat")
        )

    time.sleep(_SETTLE_SECONDS)
    before = nanoseconds()
    time.sleep(_MEASURE_SECONDS)
    return (nanoseconds() - before) / 1e9 / _MEASURE_SECONDS * 100
