"""A data centre: an IPv4 client, IPv6-only servers, and translators attached to the router between them."""

from clat.lab import peers
from clat.lab.agent import LabAgent
from clat.lab.network import Host, Lab

DRAWING = """\
  +--------+  IPv4   +--------+  IPv6 only  +---------+
  | client |---------| router |-------------| servers |
  +--------+         +--------+             +---------+
  198.51.100.2           |  both            2001:db8:12::/64
                    +----------+
                    | gateways |  192.0.2.0/24 and 2001:db8:46::/96
                    +----------+
"""
CLIENT, POOL, PREFIX = "198.51.100.2", "192.0.2.0/24", "2001:db8:46::/96"


def mapping(ipv4: str, ipv6: str) -> str:
    return f'[[eam]]\nipv4 = "{ipv4}"\nipv6 = "{ipv6}"\n'


def siit(settings: str) -> str:
    return f'role = "siit"\npref64 = "{PREFIX}"\n{settings}'


BORDER = siit(f'ipv4_pool = ["{POOL}"]\n')


class DataCentre:
    def __init__(self, lab: Lab) -> None:
        self.lab, self.router, self.client = lab, lab.add_host("router"), lab.add_host("client")
        self.router.forward()
        lab.connect(self.client, "eth0", self.router, "client")
        self.router.ip("address add 198.51.100.1/24 dev client")
        self.client.ip(f"address add {CLIENT}/24 dev eth0", "route add default via 198.51.100.1")
        peers.start_server(self.client)

    def add_server(self, number: int) -> Host:
        """Adds a server with the address 2001:db8:12:NUMBER::c."""
        server, network = self.lab.add_host(f"server{number}"), f"2001:db8:12:{number}:"
        self.lab.connect(server, "eth0", self.router, server.name)
        self.router.ip(f"address add {network}:1/64 dev {server.name}")
        server.ip(f"address add {network}:c/64 dev eth0", f"route add default via {network}:1")
        peers.start_server(server)
        return server

    def add_gateway(self, number: int) -> Host:
        gateway = self.lab.add_host(f"gateway{number}")
        self.lab.connect(gateway, "eth0", self.router, gateway.name)
        self.router.ip(
            f"address add 10.0.{number}.1/24 dev {gateway.name}",
            f"address add 2001:db8:f:{number}::1/64 dev {gateway.name}",
        )
        gateway.ip(
            *(f"address add 10.0.{number}.2/24 dev eth0", f"route add default via 10.0.{number}.1"),
            *(f"address add 2001:db8:f:{number}::2/64 dev eth0", f"route add default via 2001:db8:f:{number}::1"),
        )
        return gateway

    def start_border(self, config: str, prefix: str = PREFIX) -> LabAgent:
        """Starts a single border relay, and gives the router static routes to it."""
        agent = LabAgent(self.add_gateway(1), config=config)
        self.router.ip(f"route add {POOL} via 10.0.1.2", f"route add {prefix} via 2001:db8:f:1::2")
        agent.wait_for("up", timeout=120)
        return agent


def start_bird(host: Host, config: str) -> None:
    host.start("bird", "-f", "-c", host.write("bird.conf", config), "-s", host.folder / "bird.ctl")


def gateway_bird_config(number: int) -> str:
    """Configures a gateway's BIRD. It announces its routes only while the device `clat` is up and has an agent."""
    return f"""router id 10.0.{number}.2;
        protocol device {{}}
        protocol static {{ ipv4; check link; route {POOL} via "clat"; }}
        protocol static {{ ipv6; check link; route {PREFIX} via "clat"; }}
        template bgp up {{ local as 64501; connect delay time 1; connect retry time 1; error wait time 1, 1; }}
        protocol bgp from up {{ neighbor 10.0.{number}.1 as 64500; ipv4 {{ import none; export all; }}; }}
        protocol bgp from up {{ neighbor 2001:db8:f:{number}::1 as 64500; ipv6 {{ import none; export all; }}; }}
    """


def router_bird_config(*numbers: int) -> str:
    """Configures the router's BIRD to spread traffic over these gateways by equal-cost multipath."""
    sessions = "".join(
        f"protocol bgp {{ local as 64500; neighbor {peer} as 64501; passive;\n"
        f"{family} {{ import all; export none; }}; }}\n"
        for number in numbers
        for family, peer in (("ipv4", f"10.0.{number}.2"), ("ipv6", f"2001:db8:f:{number}::2"))
    )
    kernels = "".join(f"protocol kernel {{ {each} {{ export all; }}; merge paths; }}\n" for each in ("ipv4", "ipv6"))
    return f"router id 10.0.0.1;\nprotocol device {{}}\n{kernels}{sessions}"
