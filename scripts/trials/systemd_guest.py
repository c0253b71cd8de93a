"""Runs inside the guest of `systemd-guest`, which is itself the gateway: from installing to purging."""

import os
import re
import subprocess
from pathlib import Path

from clat.lab.home import SERVER, full_home
from clat.lab.network import Host, Lab, wait_for
from clat.lab.scenarios.story import expect, step, works
from clat.lab.traffic import fetch


def shell(command: str) -> str:
    return subprocess.run(command, shell=True, stdout=subprocess.PIPE, text=True, check=False).stdout.strip()


def agent() -> str:
    return shell("systemctl show --value -p MainPID clat")


def loses_nothing(lan: Host, command: str) -> None:
    before = agent()
    with subprocess.Popen(
        lan.command("ping", "-nq", "-i0.02", "-c1000", "-W2", SERVER), stdout=subprocess.PIPE
    ) as pings:
        shell(command)
        wait_for(
            lambda: agent() not in (before, "0") and shell("systemctl is-active clat") == "active", "a new agent", 90
        )
        expect(b" 1000 received" in pings.communicate()[0], f"`{command}` starts a new agent and loses no ping")


def lease(lan: Host) -> None:
    script = lan.write("bound", '#!/bin/sh\n[ "$1" != bound ] || echo "lease $ip/$mask $router $dns"\n')
    script.chmod(0o755)
    lan.ip("address flush dev eth0 to 192.168.0.0/16")
    said = lan.run("busybox", "udhcpc", "-fqn", "-t9", "-i", "eth0", "-x", "hostname:tv", "-s", script)
    address, router, resolver = said.partition("lease ")[2].split()
    step(f"The LAN host's lease: {address}, router {router}, resolver {resolver}")
    lan.ip(f"address add {address} dev eth0", f"route add default via {router}")
    works(lan, SERVER, "IPv4")
    expect(fetch(lan, SERVER), "a page comes")
    for name, answer in ("www.example", SERVER), ("tv.home.arpa", address.partition("/")[0]):
        expect(answer in lan.run("dig", "+short", f"@{resolver}", name), f"{name} resolves")


with Lab() as lab:
    step(f"Linux {os.uname().release}")
    expect(
        shell("systemctl is-enabled clat; systemctl is-active clat") == "disabled\ninactive",
        "installing starts nothing",
    )
    home = full_home(lab)
    for old, new in ("wan", "eth0"), ("lan", "eth1"):
        home.gateway.ip(f"link set {old} down", f"link set {old} name {new}", f"link set {new} netns 1")
    wait_for(lambda: "eth0" in shell("ip -6 route show default"), "NetworkManager to bring up the uplink", 90)
    step("clat setup --yes", shell("clat setup --yes | head -2; clat status >/dev/null"))
    wait_for(lambda: "prefix" in shell("clat status | grep ^Mode"), "prefix mode", 90)
    lease(home.lan)
    step("clat status", status := shell("clat status"))
    expect(re.search("Data path +ebpf", status), "eBPF carries the traffic")
    expect(shell(f"ps -o user= {agent()}") == "clat", "the agent is not root")
    step(shell("systemd-analyze security clat | tail -1"))
    expect(shell("systemctl reload clat && echo done") == "done", "a reload works")
    for command in "systemctl restart clat", "dpkg -i /opt/package.deb", "systemctl kill -s KILL clat":
        loses_nothing(home.lan, command)
    loses_nothing(home.lan, f"kill -STOP {agent()}")  # The watchdog must restart it.
    expect("warning" not in shell("journalctl -u clat"), "the log has no warning")
    shell("dpkg --purge clat")
    left = shell("find /etc /run/clat /usr/lib /usr/share /var/lib -name '*clat*' 2>/dev/null")
    left += shell("ip -br link | grep clat; nft list tables")
    expect(not left, f"purging leaves nothing {left}")
    expect(not Path("/etc/clat").exists(), "not even /etc/clat")
print("Passed.")
