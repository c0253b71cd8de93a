"""The status in Prometheus's text format."""

import json
from collections.abc import Iterable

from clat.control.client import Message
from clat.roles.drops import DROP_REASONS

_STATES = "waiting", "up", "degraded", "standby"


def _family(name: str, meaning: str, samples: Iterable[tuple[dict[str, str], float | None]]) -> str:
    lines = [f"# HELP clat_{name} {meaning}", f"# TYPE clat_{name} {'counter' if name.endswith('_total') else 'gauge'}"]
    for labels, value in samples:
        written = ",".join(f"{key}={json.dumps(text, ensure_ascii=False)}" for key, text in labels.items())
        if value is not None:
            lines.append(f"clat_{name}{{{written}}} {value:d}" if written else f"clat_{name} {value:d}")
    return "\n".join(lines) + "\n"


def metrics(status: Message) -> str:
    packets, dns = status["packets"], status["dns"]
    lasting = [("delegation", each) for each in status["delegated"]] + [("pref64", status["pref64"])]
    families = [
        _family("state", "1 for the present state.", (({"state": each}, each == status["state"]) for each in _STATES)),
        _family("info", "How we translate.", [({key: status[key] or "" for key in ("role", "mode", "datapath")}, 1)]),
        _family("ipv4_mtu_bytes", "The MTU of the IPv4 route.", [({}, status["ipv4_mtu"])]),
        _family(
            "prefix_lifetime_seconds",
            "Until a prefix runs out.",
            (({"kind": kind, "prefix": each["prefix"]}, each["expires_in"]) for kind, each in lasting if each),
        ),
        _family(
            "packets_total",
            "Translated packets.",
            (
                ({"datapath": path, "direction": way}, n)
                for path in ("ebpf", "python")
                for way, n in packets[path].items()
            ),
        ),
        _family(
            "dropped_total",
            "Dropped packets.",
            (({"reason": each}, packets["dropped"].get(each, 0)) for each in DROP_REASONS),
        ),
        _family(
            "malformed_total",
            "Unreadable control messages.",
            (({"protocol": k}, n) for k, n in status["malformed"].items()),
        ),
    ]
    if dns:
        families.append(
            _family("dns_total", "What the DNS proxy saw.", (({"event": k}, n) for k, n in dns["counters"].items()))
        )
        families.append(_family("dns_cache_bytes", "The size of its cache.", [({}, dns["cache"]["bytes"])]))
    return "".join(families)
