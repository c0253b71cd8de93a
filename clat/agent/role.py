"""What a role looks like to the agent: a list of services, and a function for packets."""

from collections.abc import Mapping, Sequence
from typing import Any

from clat.config.schema import Config
from clat.model.facts import Facts
from clat.model.kernel import Interest
from clat.services.base import Context, Service
from clat.topology.interest import find_interest
from clat.topology.topology import Topology
from clat.xlat.config import TranslatorConfig
from clat.xlat.drops import DropReason
from clat.xlat.translator import Observer, PacketFunction


class Role:
    services: Sequence[type[Service[Any]]]  # They are applied in this order, and closed in reverse.
    drop_reasons: Sequence[DropReason]
    drop_hints: Mapping[DropReason, str]  # A drop for one of these reasons is logged, with its hint.
    uses_ebpf = True
    expects_replies = False  # If packets go out and none comes back, the state is `degraded`.

    def topology(self, config: Config, facts: Facts) -> Topology:
        raise NotImplementedError

    def interest(self, config: Config, facts: Facts, topology: Topology) -> Interest:
        """Returns the part of the kernel's state that the role's planning reads."""
        return find_interest(config, facts, topology)

    def packet_function(self, translator: TranslatorConfig, observer: Observer) -> PacketFunction:
        raise NotImplementedError

    def make_service(self, kind: type[Service[Any]], context: Context) -> Service[Any]:
        """A role overrides this if one of its services needs more than the context."""
        return kind(context)
