"""The scenario in which one IPv6 management host reaches two customers with the same IPv4 addresses."""

from ipaddress import IPv6Address

from clat.lab import peers
from clat.lab.agent import LabAgent
from clat.lab.datacentre import mapping
from clat.lab.network import Host, Lab
from clat.lab.scenarios.story import expect, fetched, step
from clat.lab.traffic import udp_echoes

DRAWING = """\
                 +-------+   +------+   +------+   +-----------+
  +---------+----| CNID 1|---| GW66 |---| GW64 |---| customer1 | 10.0.0.1
  | manager |    +-------+   +------+   +------+   +-----------+
  +---------+----| CNID 2|---| GW66 |---| GW64 |---| customer2 | 10.0.0.1
  2001:db8:a::5  +-------+   +------+   +------+   +-----------+
"""
MANAGER, MANAGER_IN_POOL, ROUTABLE = "2001:db8:a::5", "172.31.0.5", "2001:db8:c:0:0"


def add_manager(lab: Lab) -> Host:
    manager = lab.add_host("manager")
    manager.ip(f"address add {MANAGER}/128 dev lo")
    peers.start_server(manager)
    return manager


def add_customer(manager: Host, cnid: int, start: str, datapath: str = "auto") -> Host:
    """Adds a customer behind its own GW66 and GW64. `start` is the first 80 bits of every multiplexed address."""
    lab, inner = manager.lab, f"{start}:ffff:0:0/96"
    gw66, gw64, customer = (lab.add_host(f"{name}{cnid}") for name in ("gw66_", "gw64_", "customer"))
    lab.connect(manager, customer.name, gw66, "inside")
    lab.connect(gw66, "outside", gw64, "uplink")
    lab.connect(gw64, "lan", customer, "eth0")
    near = f"2001:db8:e:{cnid:x}:"
    manager.ip(
        f"address add {near}:1/64 dev {customer.name}", f"route add {start}:{cnid:x}:0:0/96 via {near}:2 src {MANAGER}"
    )
    gw66.ip(f"address add {near}:2/64 dev inside", f"route add default via {near}:1")
    gw66.ip("address add 2001:db8:b::1/64 dev outside", f"route add {inner} via 2001:db8:b::2")
    gw64.ip(
        "address add 2001:db8:b::2/64 dev uplink",
        "route add default via 2001:db8:b::1",
        "address add 10.0.0.254/24 dev lan",
    )
    customer.ip("address add 10.0.0.1/24 dev eth0", "route add default via 10.0.0.254")
    peers.start_server(customer)
    configs = {
        gw66: f'role = "gw66"\nlan = "outside"\n[mux]\ncnid = {cnid}\nprefix = "{IPv6Address(f"{start}:0:0:0")}/80"\n',
        gw64: f'role = "siit"\npref64 = "{inner}"\nipv4_pool = "172.31.0.0/24"\n'
        + mapping("172.31.0.0/24", "2001:db8:a::/120"),
    }
    for agent in [LabAgent(host, "--datapath", datapath, config=config) for host, config in configs.items()]:
        agent.wait_for("up")
    return customer


def mux(lab: Lab) -> None:
    print(DRAWING, end="")
    manager = add_manager(lab)
    customers = {cnid: add_customer(manager, cnid, ROUTABLE) for cnid in (1, 2)}
    for name in "gw66_1", "gw64_1":
        step(f"The configuration of {name}", (lab.folder / name / "clat.toml").read_text())
    for cnid, customer in customers.items():
        address = f"{ROUTABLE}:{cnid}:10.0.0.1"
        expect(fetched(manager, address) == MANAGER_IN_POOL, "the customer sees the manager in its pool")
        expect(
            IPv6Address(fetched(customer, MANAGER_IN_POOL)) == IPv6Address(address),
            f"the manager knows it as CNID {cnid}",
        )
    step("Customer 1 is switched off")
    customers[1].ip("link set eth0 down")
    answers = [udp_echoes(manager, f"{ROUTABLE}:{cnid}:10.0.0.1") for cnid in customers]
    expect(answers == [False, True], "only the other 10.0.0.1 still answers")
