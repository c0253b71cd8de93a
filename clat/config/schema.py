"""Every key, with its reader and its default. docs/configuration.md explains them."""

from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from typing import Annotated

from clat.config import sections, values
from clat.config.mappings import read_mappings
from clat.config.tables import Fault
from clat.config.values import list_of, one_of, word_or
from clat.xlat.addresses import Eam


@dataclass(frozen=True)
class Config:
    role: Annotated[str, one_of("clat", "siit", "gw66", "yada")] = "clat"
    wan: Annotated[str | None, values.interface] = None
    lan: Annotated[tuple[str, ...], list_of(values.interface)] = ()
    device: Annotated[str, values.interface] = "clat"
    user: Annotated[str | None, values.text] = None
    datapath: Annotated[str, one_of("auto", "ebpf", "python")] = "auto"
    pref64: Annotated[IPv6Network | str, word_or(("auto", "none"), values.translation_prefix)] = "auto"
    mode: Annotated[str, one_of("auto", "prefix", "address", "shared")] = "auto"
    native_ipv4: Annotated[str, one_of("yield", "ignore")] = "yield"
    clat_address: Annotated[IPv6Address | None, values.ipv6_address] = None
    clat_prefix: Annotated[IPv6Network | None, values.translation_prefix] = None
    exclude: Annotated[tuple[IPv4Network, ...], list_of(values.ipv4_network)] = ()
    eam: Annotated[tuple[Eam, ...], read_mappings] = ()
    eam_file: Annotated[str | None, values.text] = None
    ipv4_pool: Annotated[tuple[IPv4Network, ...], list_of(values.ipv4_network)] = ()
    ipv4_address: Annotated[tuple[IPv4Address, ...], list_of(values.ipv4_address)] = ()
    hook: Annotated[tuple[str, ...], values.command] = ()
    translator: sections.Translator = sections.Translator()
    dhcpv6: sections.Dhcpv6 = sections.Dhcpv6()
    discovery: sections.Discovery = sections.Discovery()
    router: sections.Router = sections.Router()
    route: sections.Route = sections.Route()
    firewall: sections.Firewall = sections.Firewall()
    dns: sections.Dns = sections.Dns()
    web: sections.Web = sections.Web()
    mux: sections.Mux = sections.Mux()
    yada: sections.Yada = sections.Yada()

    def _gateway_job(self, *switches: bool | None) -> bool:
        """The first switch that is set; else such jobs are done where there is a LAN."""
        return next((each for each in switches if each is not None), bool(self.lan) and self.role == "clat")

    @property
    def runs_dhcpv6(self) -> bool:
        return self._gateway_job(self.dhcpv6.enabled)

    @property
    def advertises(self) -> bool:
        return self._gateway_job(self.router.advertise)

    @property
    def serves_dns(self) -> bool:
        return self._gateway_job(self.dns.enabled, bool(self.dns.listen or self.dns.upstreams) or None)

    @property
    def guards_native(self) -> bool:
        return self.firewall.enabled is not False and self._gateway_job(self.firewall.native, self.firewall.enabled)

    @property
    def may_track_ipv6(self) -> bool:
        """Tracking would strip a Fragment Header."""
        return self.firewall.track_ipv6 is not False and not self.translator.fragment_header

    @property
    def fixed_pref64(self) -> IPv6Network | None:
        return self.pref64 if isinstance(self.pref64, IPv6Network) else None

    def __post_init__(self) -> None:
        if self.wan in self.lan:
            raise Fault(("lan",), f"{self.wan} is the uplink too; name another interface")
        if self.device in (self.wan, *self.lan):
            raise Fault(("device",), f"{self.device} is the name of the translator's own TUN; choose another")
        if self.clat_prefix and self.fixed_pref64 and self.clat_prefix.overlaps(self.fixed_pref64):
            raise Fault(("clat_prefix",), "overlaps pref64; take it from the prefix that is routed to this gateway")
        if self.clat_address and self.fixed_pref64 and self.clat_address in self.fixed_pref64:
            raise Fault(("clat_address",), "lies in pref64; take it from the uplink's own prefix")
        if self.clat_prefix and self.mode not in ("auto", "prefix"):
            raise Fault(("clat_prefix",), f'selects prefix mode, but mode is "{self.mode}"; remove one of the two')
        if self.clat_address and (self.clat_prefix or self.mode not in ("auto", "address")):
            raise Fault(("clat_address",), "selects address mode, but mode or clat_prefix says otherwise; remove one")
        if self.mode == "shared" and self.translator.fragment_header:
            hint = "connection tracking would strip it; choose another mode"
            raise Fault(("translator", "fragment_header"), f"cannot work in shared mode, as {hint}")
        if self.translator.shortcut and self.firewall.track_ipv6 is True:
            raise Fault(("translator", "shortcut"), "skips the pass that track_ipv6 = true asks for; remove one")
        self._check_role()

    def _check_role(self) -> None:
        if self.translator.shortcut and self.role != "clat":
            raise Fault(("translator", "shortcut"), "belongs to the clat role; remove it")
        for key, roles in ("ipv4_pool", ("siit",)), ("ipv4_address", ("siit", "yada")):
            if getattr(self, key) and self.role not in roles:
                raise Fault((key,), 'belongs to another role; set role = "siit"')
        if self.ipv4_pool and self.ipv4_address:
            raise Fault(("ipv4_address",), "makes an edge relay, and ipv4_pool a border relay; remove one of the two")
        if (self.role == "gw66") != bool(self.mux.cnid):
            raise Fault(("mux", "cnid"), 'goes with role = "gw66"; set both or neither')
        if (self.role == "yada") != bool(self.yada.realm):
            raise Fault(("yada", "realm"), 'goes with role = "yada"; set both or neither')
        if self.role == "yada":
            self._check_yada()

    def _check_yada(self) -> None:
        if self.yada.node == "router" and not (self.wan and self.lan):
            raise Fault(("yada", "node"), "a router needs wan, towards the shaft, and lan, into its realm; set both")
        if self.yada.node == "host" and self.yada.inside == "ipv6" and self.lan:
            raise Fault(("lan",), 'a host serves a LAN only with inside = "ipv4"; remove one of the two')
        if self.firewall.enabled or self.firewall.native:
            raise Fault(("firewall",), "the yada role has no filter; use rules of your own")
        if self.translator.dscp != "copy":
            raise Fault(("translator", "dscp"), "the yada role always copies it; remove it")
