import json
import re
import sys
from ipaddress import ip_network

from clat.lab.home import full_home
from tests.lab.support import start_learning

# It imports everything first, because the interpreter may lie where only root can read.
AS_NOBODY = """
import os, sys, clat.cli.report, encodings.idna
os.setuid(65534)
sys.exit(clat.cli.main(sys.argv[1:]))
"""


def test_a_report_is_whole_and_short_and_holds_no_real_value(lab):
    home = full_home(lab)
    agent, gateway = start_learning(home, 'hook = ["/bin/true", "hunter2"]'), home.gateway
    gateway.nft("table ip other { chain c { ip saddr 203.0.113.9 drop; }; }")
    gateway.ip("link set lan alias smith")
    done = agent.clat("report", "--config", str(agent.config_file))
    print(done.stdout)
    assert done.returncode == 0
    assert "cannot be read" not in done.stdout
    for part in (
        'state: "up"',
        "events:",
        "table ip other",
        "chain forward",
        "ip_forward = 1",
        "lookup main",
        "dev clat",
    ):
        assert part in done.stdout

    real = {"2001:db8", "192.168.", "203.0.113", "ff:fe00:2", "hunter2", "smith"}
    for link in json.loads(gateway.run("ip", "-j", "address"))[1:]:
        real |= {link.get("address"), *(each["local"] for each in link["addr_info"])}
    real |= set(re.findall(r'"([0-9a-f]{16,})"', (agent.state_dir / "state.json").read_text()))  # Keys and DUIDs.
    assert [value for value in real - {None, "192.0.0.1"} if value in done.stdout] == []
    delegation, translated = (
        ip_network(re.search(pattern, done.stdout)[1])
        for pattern in (r'delegated:\n  {"prefix": "(.*?/56)"', r'clat_prefix: "(.*?/96)"')
    )
    assert translated.subnet_of(delegation)

    places = "--runtime-dir", agent.runtime_dir, "--config", "/dev/null"
    without_root = gateway.run(sys.executable, "-c", AS_NOBODY, "report", *places)
    assert 'state: "up"' in without_root
    assert "## Firewall tables\n(cannot be read" in without_root

    agent.stop()
    gateway.ip(*(f"route add 10.{n >> 8}.{n & 255}.0/24 dev lan" for n in range(5000)))
    crowded = agent.clat("report", "--config", "/dev/null", "--lan", "lan").stdout
    assert "more are left out" in crowded
    assert len(crowded) < 20_000
