"""The interface's UCI options, which netifd passes on as JSON, as a Config."""

import json
import re
from typing import Any

from clat.config.schema import Config
from clat.config.tables import Fault, table_of
from clat.errors import UsageError

DNS_PROXY = "127.0.0.1:5335"  # The protocol handler points dnsmasq here.
# Each of these UCI options sets one key of ours.
PLAIN = {
    "ip6prefix": "pref64",
    "ip6addr": "clat_address",
    "metric": "route.metric",
    "discovery": "discovery.sources",
    "pcp_server": "discovery.pcp_server",
    "dns_upstream": "dns.upstreams",
    "firewall": "firewall.enabled",
    "web_listen": "web.listen",
    "hook": "hook",
    **{key: key for key in ("mode", "clat_prefix", "datapath", "native_ipv4", "exclude", "eam")},
    "shortcut": "translator.shortcut",
    **{key: f"translator.{key}" for key in ("lowest_ipv6_mtu", "icmp_source", "zero_udp_checksum", "fragment_header")},
}
OTHERS = "tunlink", "zone", "mtu", "lan", "dns_proxy"


class Options:
    def __init__(self, interface: str, text: str) -> None:
        try:
            given = {key: value for key, value in json.loads(text).items() if value not in ("", [])}
        except (ValueError, AttributeError):
            raise UsageError("CLAT_OPTIONS is not netifd's JSON; start the interface with ifup") from None
        if not re.fullmatch(r"[\w.-]+", interface, re.ASCII):
            raise UsageError(f"{interface!r:.40} cannot name an interface; use letters, digits and _")
        self.interface, self._given = interface, given
        self.tunlink: str | None = given.get("tunlink")
        self.lans: list[str] | None = given.get("lan")
        self.zone: str | None = None if given.get("zone") == "-" else str(given.get("zone", "wan"))

    def read(self) -> Config:
        table: dict[str, Any] = {
            "device": f"464-{self.interface}"[:15],
            "dhcpv6": {"enabled": False},
            "router": {"advertise": False},
            "firewall": {"enabled": not self.zone, "native": False},  # In a zone, firewall4 guards the device.
            "dns": {"enabled": bool(self._given.get("dns_proxy")), "listen": DNS_PROXY},
        }
        for option in PLAIN.keys() & self._given.keys():
            section, _, key = PLAIN[option].rpartition(".")
            (table.setdefault(section, {}) if section else table)[key] = _value(option, self._given[option])
        mtu = self._given.get("mtu")  # This is an MTU for IPv4, and it can only lower ours.
        if isinstance(mtu, int) and 0 < mtu < 1472:
            table.setdefault("translator", {})["ipv6_mtu"] = max(1280, mtu + 28)
        try:
            config: Config = table_of(Config)(table)
        except Fault as fault:
            path = ".".join(map(str, fault.path))
            option = next((option for option, key in PLAIN.items() if path.startswith(key)), path)
            raise UsageError(f"/etc/config/network, {self.interface}: option {option}: {fault.problem}") from None
        return config


def _value(option: str, value: Any) -> Any:
    if option == "eam" and isinstance(value, list):
        return [dict(zip(("ipv4", "ipv6"), str(entry).split("=", 1), strict=False)) for entry in value]
    if option == "ip6prefix" and ":" in str(value) and "/" not in str(value):
        return f"{value}/96"
    if option == "ip6addr":
        return str(value).partition("/")[0]
    if option == "metric":
        return value or 1  # Zero is netifd's best metric, and 1 is ours.
    return int(value) if option == "lowest_ipv6_mtu" and re.fullmatch(r"[0-9]{1,9}", str(value)) else value
