"""The scenarios in the data centre."""

import os
import signal
import socket
from contextlib import ExitStack

from clat.control.status import ask_for_status
from clat.lab.agent import LabAgent
from clat.lab.datacentre import (
    BORDER,
    CLIENT,
    DRAWING,
    POOL,
    PREFIX,
    DataCentre,
    gateway_bird_config,
    mapping,
    router_bird_config,
    siit,
    start_bird,
)
from clat.lab.network import Lab, require, wait_for
from clat.lab.scenarios.story import expect, fetched, step, works
from clat.lab.traffic import open_socket, ping, udp_echoes

WEB = mapping("192.0.2.1", "2001:db8:12:1::c")


def _build(lab: Lab) -> DataCentre:
    print(DRAWING, end="")
    return DataCentre(lab)


def siit_dc(lab: Lab) -> None:
    centre = _build(lab)
    centre.add_server(1)
    step("The gateway's configuration", BORDER + WEB)
    agent = centre.start_border(BORDER + WEB)
    expect(
        fetched(centre.client, "192.0.2.1") == "2001:db8:46::c633:6402", "the server sees the client inside the prefix"
    )
    expect(udp_echoes(centre.client, "192.0.2.1", 4000), "a large datagram comes back")
    step("The client pings 192.0.2.99, which is in the pool and has no mapping")
    ping(centre.client, "192.0.2.99", timeout=0.5)
    expect(
        agent.status()["packets"]["dropped"] == {"destination-not-mapped": 1}, "it is dropped once, and does not loop"
    )
    step("clat status", agent.clat("status").stdout)


def siit_dc_edge(lab: Lab) -> None:
    centre = _build(lab)
    rules = {number: mapping(f"192.0.2.{number}", f"2001:db8:12:{number}::4") for number in (1, 2)}
    centre.start_border(BORDER + "".join(rules.values()))
    servers = [centre.add_server(number) for number in rules]
    for number, server in zip(rules, servers, strict=True):
        step(f"The edge relay on {server.name}", config := siit(f'ipv4_address = "192.0.2.{number}"\n{rules[number]}'))
        LabAgent(server, config=config).wait_for("up")
    expect(fetched(centre.client, "192.0.2.1") == CLIENT, "the application sees the client's own IPv4 address")
    expect(fetched(servers[0], CLIENT) == "192.0.2.1", "its own connections come from its public address")
    works(servers[1], "192.0.2.2", "its own address")
    expect(fetched(servers[0], "192.0.2.2") == "192.0.2.1", "two edges reach each other by a hairpin")


def ecmp(lab: Lab) -> None:
    require("bird")
    centre = _build(lab)
    centre.add_server(1)
    router, agents = centre.router, []
    for family in "ipv4", "ipv6":
        router.sysctl(f"{family}/fib_multipath_hash_policy", 1)  # The hash covers the ports too.
    for number in 1, 2:
        agents.append(LabAgent(gateway := centre.add_gateway(number), config=BORDER + WEB))
        start_bird(gateway, gateway_bird_config(number))
    start_bird(router, router_bird_config(1, 2))

    def await_paths(count: int) -> None:
        def listed() -> list[str]:
            return [
                router.run("ip", family, "route", "show", prefix) for family, prefix in (("-4", POOL), ("-6", PREFIX))
            ]

        wait_for(lambda: [text.count(" via ") for text in listed()] == [count] * 2, f"{count} paths", timeout=60)
        step(f"The router's routes, with {count} of the gateways", *listed())

    await_paths(2)
    works(centre.client, "192.0.2.1", "IPv4")
    with ExitStack() as stack:
        flows = [stack.enter_context(open_socket(centre.client, CLIENT, socket.SOCK_STREAM, 60)) for _ in range(24)]
        data = os.urandom(20_000)
        for flow in flows:
            flow.connect(("192.0.2.1", 7))
            flow.sendall(data)
        carried = [ask_for_status(str(agent.runtime_dir)).packets.total.both for agent in agents]
        expect(min(carried) > 10, "24 TCP transfers are spread over both")
        step("In their middle, the first gateway's agent is killed")
        agents[0].stop(signal.SIGKILL)
        await_paths(1)
        agents[0].host.ip("link set eth0 down")
        for flow in flows:
            flow.sendall(data)
        expect(all(flow.makefile("rb").read(2 * len(data)) == 2 * data for flow in flows), "every transfer ends intact")


def ivi(lab: Lab) -> None:
    centre, prefix, address = _build(lab), "2001:db8:ff00::/40", "2001:db8:ffc0:2:100::"
    server = centre.add_server(1)
    server.ip(f"address add {address}/128 dev eth0", f"route add {prefix} via 2001:db8:12:1::1 src {address}")
    centre.router.ip(f"route add {address} via 2001:db8:12:1::c")
    step(
        "The gateway's configuration",
        config := f'role = "siit"\nipv4_pool = ["{POOL}"]\n' + mapping("0.0.0.0/0", prefix),
    )
    gateway = centre.start_border(config, prefix).host
    gateway.ip(f"route add {address} via 2001:db8:f:1::1")
    expect(
        fetched(centre.client, "192.0.2.1") == "2001:db8:ffc6:3364:200::", "the server sees the client inside the /40"
    )
    expect(fetched(server, "2001:db8:ffc6:3364:200::") == "192.0.2.1", "the server reaches the client too")
