"""What can be wrong with a LAN."""

from collections.abc import Iterator

from clat.config.schema import Config
from clat.model.facts import Facts
from clat.model.names import Side, Step
from clat.model.problem import Problem, warning
from clat.topology.topology import Topology

LAN_WITHOUT_IPV6 = warning(
    "lan-without-ipv6",
    Step.LAN,
    Side.LOCAL,
    "If its hosts should have IPv6, give it disable_ipv6 = 0 and an MTU of 1280 or more.",
)


def lan_problems(config: Config, facts: Facts, topology: Topology) -> Iterator[Problem]:
    for lan in topology.lans:
        if config.advertises and facts.kernel.lacks_ipv6(lan.name):
            yield LAN_WITHOUT_IPV6.saying(f"IPv6 is switched off on the LAN {lan.name}, so it has only IPv4")
