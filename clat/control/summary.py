"""The status in words."""

from collections.abc import Iterator

from clat.control.client import Message


def _with_reason(text: str, reason: str | None) -> str:
    return f"{text}: {reason}" if reason else text


def _lifetime(entry: Message) -> str:
    seconds = entry["expires_in"]
    if seconds is None:
        return ""
    units = (86400, "days"), (3600, "h"), (60, "min")
    size, unit = next((each for each in units if seconds >= 2 * each[0]), (1, "s"))
    return f", {seconds // size} {unit} left"


def totals(status: Message) -> tuple[int, int]:
    fast, slow = status["packets"]["ebpf"], status["packets"]["python"]
    return fast["4to6"] + slow["4to6"], fast["6to4"] + slow["6to4"]


def directions(status: Message) -> tuple[str, str]:
    """What the totals mean."""
    return ("to IPv6", "to IPv4") if status["role"] in ("clat", "siit") else ("outward", "inward")


def summary_rows(status: Message) -> Iterator[tuple[str, str]]:
    yield "State", _with_reason(status["state"], status["reason"])
    for key in "summary", "warning":
        if status[key]:
            yield "Role" if key == "summary" else "Warning", status[key]
    if status["wan"]:
        yield "Uplink", status["wan"] + (f", IPv4 MTU {status['ipv4_mtu']}" if status["ipv4_mtu"] else "")
    for delegation in status["delegated"]:
        yield "Delegation", delegation["prefix"] + _lifetime(delegation)
    for lan in status["lan_prefixes"]:
        yield "LAN", f"{lan['prefix']} on {lan['interface']}"
    if pref64 := status["pref64"]:
        yield (
            "NAT64" if status["role"] == "clat" else "Prefix",
            f"{pref64['prefix']} from {pref64['source']}{_lifetime(pref64)}",
        )
    if status["mode"]:
        own = status["clat_prefix"] or status["clat_address"]
        yield "Mode", _with_reason(f"{status['mode']}, as {own}", status.get("mode_reason"))
    yield "Data path", _with_reason(status["datapath"], status["datapath_reason"])
    packets, (sent, received) = status["packets"], totals(status)
    share = f" ({sum(packets['ebpf'].values()) / (sent + received):.1%} in the kernel)" if sent or received else ""
    out, back = directions(status)
    yield "Packets", f"{sent:,} {out}, {received:,} {back}{share}"
    if pool := status.get("pool"):
        yield "Pool", f"{pool['held']:,} of {pool['size']:,} addresses are held"
    if packets["dropped"]:
        yield "Dropped", ", ".join(f"{count:,} {reason}" for reason, count in packets["dropped"].items())
    if dns := status["dns"]:
        counters = dns["counters"]
        servers = [
            each["address"] + ("" if each["state"] == "ok" else f" ({each['state']})") for each in dns["upstreams"]
        ]
        counted = (
            f"queries: {counters['queries']:,}, cached: {counters['cache_hits']:,}, failed: {counters['failed']:,}"
        )
        yield "DNS", f"{', '.join(servers) or 'no upstream'}; {counted}"
        for problem in dns["problems"]:
            yield "DNS problem", problem
    if status["web_problem"]:
        yield "Page problem", status["web_problem"]
