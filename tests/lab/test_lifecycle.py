import sys

import pytest

from clat.lab.home import INTERFACES, PREFIXES, SERVER
from clat.lab.traffic import fetch
from tests.lab.support import kernel_state, start, wait_for_ipv4


def test_sigterm_leaves_no_trace(home, datapath):
    wait_for_ipv4(home.lan, "192.168.1.1")
    before = kernel_state(home.gateway)
    agent = start(home, datapath)
    assert kernel_state(home.gateway) != before
    assert agent.stop() == 0
    assert kernel_state(home.gateway) == before
    assert list(agent.runtime_dir.iterdir()) == []


def test_cleanup_waits_for_the_agent_to_be_gone(home):
    before = kernel_state(home.gateway)
    agent = start(home)
    assert agent.clat("cleanup").returncode == 1
    agent.stop(9)
    assert fetch(home.lan, SERVER)
    assert agent.clat("status").returncode == 1
    assert agent.clat("cleanup").returncode == 0
    assert kernel_state(home.gateway) == before


def test_a_second_agent_is_refused(home):
    agent = start(home)
    second = agent.clat("run", *INTERFACES, *PREFIXES, "--state-dir", agent.state_dir)
    assert (second.returncode, second.stderr.count("\n")) == (1, 1)
    assert "already running" in second.stderr
    assert fetch(home.lan, SERVER)


def without(capabilities, home, *flags):
    folder = home.gateway.folder
    places = "--runtime-dir", folder / "run", "--state-dir", folder / "state", "--config", "/dev/null"
    return "setpriv", f"--bounding-set={capabilities}", sys.executable, "-m", "clat", "run", *places, *flags


@pytest.mark.parametrize(
    ("capabilities", "flags", "message"),
    [
        ("+all", ("--wan", "eth7"), "there is no interface eth7; choose from"),
        ("+all", ("--pref64", "64:ff9b::/97"), "use /32"),
        ("-net_admin", INTERFACES, "run it with sudo"),
        ("-bpf,-sys_admin", (*INTERFACES, "--datapath", "ebpf"), "eBPF is not available"),
    ],
)
def test_a_refused_start_says_why_and_changes_nothing(home, capabilities, flags, message):
    before = kernel_state(home.gateway)
    said = home.gateway.run(*without(capabilities, home, *flags), check=False)
    assert message in said
    assert said.count("\n") == 1
    assert kernel_state(home.gateway) == before


def test_auto_falls_back_to_python_and_says_why(home):
    agent = start(home)
    agent.stop()
    agent.process = home.gateway.start(*without("-bpf,-sys_admin", home, *INTERFACES, *PREFIXES), log="clat")
    assert "refused to load" in agent.wait_for("up", datapath="python")["datapath_reason"]
    wait_for_ipv4(home.lan)
