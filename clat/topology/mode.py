"""Which IPv6 addresses stand for our IPv4 hosts: a prefix, one claimed address, or the gateway's own."""

from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv6Address, IPv6Network
from random import Random

from clat.config.schema import Config
from clat.model.facts import Facts
from clat.model.learned import ProbeResult, alive
from clat.model.plan import Claim, Probe
from clat.services.translator.table import OWN_IPV4
from clat.topology.subnets import SubnetPlan, neutral_prefix
from clat.topology.uplink import Uplink, ready_interface
from clat.xlat.addresses import embed
from clat.xlat.checksum import MODULUS

_INTERNAL = IPv6Network("fd63:6c61:7400::/64")  # shared mode's address before NAT; it never leaves the machine
PROBE_TARGET = IPv4Address("192.0.2.1")  # only gives the echo a direction
_ADDRESS_ROUNDS, _DELEGATION_ROUNDS = 3, 16  # a provider may take a moment to route what it has just delegated


@dataclass
class Mode:
    name: str | None = None
    reasons: list[str] = field(default_factory=list)  # why no better one
    waiting_for: str | None = None
    prefix: IPv6Network | None = None
    address: IPv6Address | None = None  # as the provider sees it
    internal: IPv6Address | None = None
    claim: Claim | None = None
    defended: tuple[tuple[str, IPv6Address], ...] = ()
    probes: list[Probe] = field(default_factory=list)


def neutral_address(prefix: IPv6Network, pref64: IPv6Network | None, seed: bytes) -> IPv6Address:
    """Random but repeatable, with a last word that leaves checksums unchanged under a /96 or /32."""
    bits = 128 - prefix.prefixlen
    start = (
        int(prefix.network_address) | (Random(seed + prefix.network_address.packed).getrandbits(bits - 16) or 1) << 16
    )
    return IPv6Address(start | (int(OWN_IPV4) - start - int(pref64.network_address if pref64 else 0)) % MODULUS)


def is_blocked(uplink: Uplink, address: IPv6Address | None) -> bool:
    return any(verdict.address == address and verdict.failures for verdict in uplink.learned.probe_results)


class Chooser:
    def __init__(self, config: Config, facts: Facts, uplink: Uplink, layout: SubnetPlan, pref64: IPv6Network | None):
        self._config, self._facts, self._uplink, self._layout, self._pref64 = config, facts, uplink, layout, pref64
        self._mode = Mode()

    def choose(self) -> Mode:
        config, mode = self._config, self._mode
        wanted = "prefix" if config.clat_prefix else "address" if config.clat_address else config.mode or "auto"
        if any(each.ip == config.clat_address for each in self._uplink.addresses):
            wanted = "shared"
        self._is_auto = wanted == "auto"
        steps = {"prefix": self._take_prefix, "address": self._take_address, "shared": self._take_shared}
        for name, take in steps.items():
            if wanted not in ("auto", name):
                continue
            if obstacle := take():
                mode.reasons.append(obstacle)
            elif self._is_auto and name != "prefix" and not self._layout.delegated and self._uplink.awaits_dhcpv6:
                mode.waiting_for = f"asking for a delegation on {self._uplink.name}"
                break
            else:
                mode.name = None if mode.waiting_for else name
                break
        else:
            mode.waiting_for = "; ".join(mode.reasons)
        if not mode.name:
            mode.prefix = mode.address = mode.internal = None
        return mode

    def _verdict(self, candidate: IPv6Address, rounds: int) -> ProbeResult | None:
        """None while it is unknown. Asks for a probe where one is due."""
        uplink = self._uplink
        if not (self._is_auto and self._pref64 and (uplink.addresses or uplink.prefixes)):
            return ProbeResult(candidate)
        verdict = next((each for each in uplink.learned.probe_results if each.address == candidate), None)
        if uplink.addresses and not uplink.fault and (not verdict or verdict.review_at <= self._facts.now):
            target, resolvers = (
                embed(self._pref64, PROBE_TARGET),
                tuple(r for r in uplink.resolvers if not r.is_link_local),
            )
            review_at = verdict.review_at if verdict else 0
            self._mode.probes.append(Probe(candidate, uplink.addresses[0].ip, target, resolvers[:2], rounds, review_at))
        return verdict

    def _delegation_works(self) -> bool:
        """Trusted until a probe says otherwise."""
        verdict = self._verdict(self._layout.source, _DELEGATION_ROUNDS) if self._layout.source else None
        return not (verdict and verdict.failures)

    def _take_prefix(self) -> str | None:
        layout = self._layout
        if self._config.clat_prefix:
            self._mode.prefix = self._config.clat_prefix
        elif not layout.delegated:
            return f"no prefix is delegated on {self._uplink.name}"
        elif not self._delegation_works():
            return f"the provider does not route {layout.delegated[0].prefix}"
        elif not layout.translator:
            return f"{layout.delegated[0].prefix} has no /64 to spare"
        else:
            self._mode.prefix = neutral_prefix(layout.translator, self._pref64)
        return None

    def _place(self) -> tuple[IPv6Network, str] | None:
        """The prefix to take an address from, and the interface whose neighbours share it."""
        uplink, layout = self._uplink, self._layout
        places = [(prefix, str(uplink.name)) for prefix in uplink.prefixes[:1]]
        if not (self._is_auto and is_blocked(uplink, layout.source)):
            on_lans = [(grant.prefix, lan) for lan in self._config.lan for grant in layout.delegated_on(lan)]
            places = places + on_lans if layout.translator else on_lans + places
        if fixed := self._config.clat_address:
            return next((each for each in places if fixed in each[0]), (IPv6Network(fixed), str(uplink.name)))
        return next(iter(places), None)

    def _take_address(self) -> str | None:
        uplink, mode = self._uplink, self._mode
        if not (place := self._place()):
            return f"{uplink.name} has no prefix to take an address from"
        prefix, interface = place
        taken = {grant.address for grant in alive(uplink.learned.conflicts, self._facts.now)}
        taken |= {each.value.ip for each in self._facts.kernel.addresses if isinstance(each.value.ip, IPv6Address)}
        picks = (neutral_address(prefix, self._pref64, self._facts.secret + bytes([n])) for n in range(3))
        choices = [self._config.clat_address] if self._config.clat_address else picks
        if not (address := next((each for each in choices if each not in taken), None)):
            return f"{self._config.clat_address or 'every address that we try'} is in use on {interface}"
        is_on_uplink = interface == uplink.name
        if is_on_uplink and uplink.is_point_to_point and self._config.lan:
            interface = self._config.lan[0]  # the prefix is extended to there
        if not self._claim(address, interface):
            mode.waiting_for = f"checking that nobody else has {address}"
        elif is_on_uplink and not (verdict := self._verdict(address, _ADDRESS_ROUNDS)):
            mode.waiting_for = f"checking that the provider carries {address}"
        elif is_on_uplink and verdict and verdict.failures:
            return "the provider carries only the gateway's own address"
        mode.address = address
        return None

    def _claim(self, address: IPv6Address, interface: str) -> bool:
        """Whether it is ours. A link without neighbours, or without a carrier, has nobody to object."""
        port = ready_interface(self._facts.kernel, interface)
        if port and port.mac:
            self._mode.claim = Claim(port, address)
            if self._uplink.learned.claimed != address:
                return False
            self._mode.defended = ((interface, address),)
        elif interface == self._uplink.name and not self._uplink.is_point_to_point:
            return False
        return True

    def _take_shared(self) -> str | None:
        own = self._config.clat_address or next((each.ip for each in self._uplink.addresses), self._layout.source)
        if not own:
            return f"{self._uplink.name} has no address to share"
        if self._config.translator.fragment_header:
            return "fragment_header rules out shared mode"
        # It changes with the shared address, so that no flow keeps a source translation that has gone stale.
        self._mode.address, self._mode.internal = own, neutral_address(_INTERNAL, self._pref64, own.packed)
        return None
