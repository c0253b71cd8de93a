"""A container engine that starts after the agent finds forwarding on, and comes to depend on it."""

import pytest

from clat.lab.home import INTERFACES, LAN_HOST, SERVER, SERVER6, full_home
from clat.lab.traffic import fetch, ping
from tests.lab.support import kernel_state, wait_for_ipv4, wait_for_slaac

ROLES = pytest.mark.parametrize("flags", [(), INTERFACES], ids=["host", "gateway"])


def start_container(home):
    """Does what dockerd does for its default bridge, where it masquerades both families."""
    engine, container = home.gateway, home.lab.add_host("container")
    engine.forward()
    engine.ip("link add docker0 up type bridge")
    engine.ip("address add 172.17.0.1/16 dev docker0", "address add fd00:d::1/64 dev docker0")
    engine.nft("""table inet docker {
        chain out { type nat hook postrouting priority srcnat; iifname docker0 oifname != docker0 masquerade; }
    }""")
    home.lab.connect(engine, "veth0", container, "eth0")
    engine.ip("link set veth0 master docker0")
    container.ip("address add 172.17.0.2/16 dev eth0", "route add default via 172.17.0.1")
    container.ip("address add fd00:d::2/64 dev eth0", "route add default via fd00:d::1")
    return container


@ROLES
def test_a_later_container_has_both_families_and_outlives_the_agent(lab, flags):
    home = full_home(lab)
    agent = home.start_agent(*flags)
    agent.wait_for("up")
    container = start_container(home)
    for address in SERVER, SERVER6, LAN_HOST:
        wait_for_ipv4(container, address)
    assert fetch(container, SERVER) == "Hello, 198.51.100.1"
    assert agent.status()["problems"] == []

    assert agent.stop() == 0
    assert ping(container, SERVER6)
    assert ping(container, LAN_HOST)
    assert "containers have come to depend on these" in agent.log
    # A forwarding machine that no longer heard its router would lose the default route half an hour later.
    home.gateway.run("ip", "-6", "route", "flush", "proto", "ra")
    home.services.advertise()
    wait_for_ipv4(container, SERVER6)


@ROLES
def test_forwarding_is_turned_off_again_once_the_containers_have_gone(lab, flags):
    home = full_home(lab)
    host = home.gateway

    def sysctls():
        return [line for line in kernel_state(host) if line.startswith("/proc/sys/")]

    wait_for_slaac(host)
    if not flags:  # On a host it is the engine that turns this on, so it is not ours to restore.
        host.sysctl("ipv4/ip_forward", 1)
    before = sysctls()
    agent = home.start_agent(*flags)
    agent.wait_for("up")
    wait_for_ipv4(start_container(home), SERVER6)
    assert agent.clat("reload").returncode == 0  # It is answered after a round, which has seen the container.
    assert "/proc/sys/net/ipv6/conf/all/forwarding:1" in set(sysctls()) - set(before)
    host.ip("link delete veth0", "link delete docker0")
    assert agent.stop() == 0
    assert sysctls() == before
