"""The page: one document, with no script and nothing to fetch."""

import time
from collections.abc import Iterable, Sequence
from html import escape
from itertools import pairwise
from typing import NamedTuple

from clat.control.status import Status
from clat.control.summary import outages, summary_rows
from clat.datapath.counters import Sample
from clat.model.names import State, Step, TranslatorRole

_TITLES = {
    State.UP: "IPv4 works",
    State.DEGRADED: "No replies",
    State.WAITING: "No IPv4 yet",
    State.STANDBY: "Standing by",
    State.STOPPED: "Stopped",
}
_INTERNET = "internet"
# In each state, these boxes of the path are known to work.
_WORKING = {
    State.UP: (Step.LAN, Step.TRANSLATOR, Step.UPLINK, Step.PLAT, _INTERNET),
    State.DEGRADED: (Step.LAN, Step.TRANSLATOR, Step.UPLINK),
}
_STYLE = """
:root { color-scheme: light dark; --good: #1a8a4a; --bad: #d3402f; --idle: #888; --sent: #37d; --line: #8884 }
body { font: 16px/1.45 system-ui, sans-serif; max-width: 56em; margin: auto; padding: 1em; overflow-wrap: anywhere }
h1 { margin: 0; color: var(--bad) } .up h1 { color: var(--good) } .standby h1 { color: var(--idle) }
h2 { font-size: 1em; margin: 1.6em 0 .4em } p { margin: .2em 0 } small, th { color: var(--idle); font-weight: normal }
ol { display: flex; gap: 1.6em; list-style: none; padding: 0; margin: 1.2em 0 }
li { flex: 1; position: relative; padding: 9px; border: 2px solid var(--good); border-radius: 9px; text-align: center }
li small { display: block; font-size: .75em }
li + li::before { content: "\\2192"; position: absolute; left: -1.35em; top: calc(50% - .75em); color: var(--idle) }
li.unknown { border: 2px dashed var(--line) } li.broken { border-color: var(--bad); background: #d3402f22 }
table { border-collapse: collapse; width: 100% } tr + tr { border-top: 1px solid var(--line) }
th { text-align: left; vertical-align: top; white-space: nowrap; padding: .25em 1em .25em 0; width: 7em }
svg { width: 100%; height: 7em; border-bottom: 1px solid var(--line) }
polyline { fill: none; stroke-width: 2; vector-effect: non-scaling-stroke }
.sent { color: var(--sent); stroke: var(--sent) } .received { color: var(--good); stroke: var(--good) }
@media (max-width: 40em) {
  ol { flex-direction: column; gap: 1.4em } li { padding: .3em }
  li + li::before { content: "\\2193"; left: 50%; top: -1.5em }
}
"""


class _Rate(NamedTuple):
    """Packets a second."""

    time: float
    sent: float
    received: float


def page(status: Status, samples: Sequence[Sample]) -> str:
    rows = (row for row in summary_rows(status) if row[0] not in ("State", "Dropped"))  # These have their own places.
    drops = ((reason, f"{count:,}") for reason, count in status.packets.dropped.items())
    events = ((time.strftime("%b %d %H:%M:%S", time.localtime(event.time)), event.text) for event in status.events)
    look, title, reason = str(status.state), _TITLES[status.state], status.reason
    if status.state in (State.UP, State.STANDBY) and (found := outages(status)):
        look, title, reason = "outage", found[0][0], found[0][1].text
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="refresh" content="5"><link rel="icon" href="data:,">
<title>clat: {title if look == "outage" else status.state}</title><style>{_STYLE}</style></head>
<body class="{look}"><h1>{title}</h1><p>{escape(reason or "")}</p>
{_path(status) if status.role == TranslatorRole.CLAT else ""}
{_table(rows)}
<h2>Packets</h2>{_graph(samples)}
<h2>Dropped</h2>{_table(drops)}
<h2>Recent events</h2>{_table(events)}
</body></html>
"""


def _path(status: Status) -> str:
    boxes = (
        (Step.LAN, "IPv4 hosts", ", ".join(status.lan) or "this machine"),
        (Step.TRANSLATOR, "Translator", status.clat_prefix or status.clat_address or "no address yet"),
        (Step.UPLINK, "IPv6 uplink", status.wan or "none"),
        (Step.PLAT, "Provider's NAT64", status.pref64.prefix if status.pref64 else "not found"),
        (_INTERNET, "IPv4 Internet", ""),
    )
    cause = Step.PLAT if status.broken_step is Step.PREF64 else status.broken_step  # The two share a box.
    broken = {cause, *(problem.step for _, problem in outages(status))}
    working = _WORKING.get(status.state, (Step.LAN,))
    items = []
    for step, title, detail in boxes:
        if step in broken:
            look, title = "broken", f"\u2717 {title}"
        else:
            look = "good" if step in working else "unknown"
        items.append(f'<li id="{step}" class="{look}"><b>{title}</b><small>{escape(str(detail))}</small></li>')
    return f"<ol>{''.join(items)}</ol>"


def _rates(samples: Sequence[Sample]) -> list[_Rate]:
    rates = []
    for old, new in pairwise(samples):
        if seconds := new.time - old.time:  # A counter falls when Python takes over from eBPF.
            sent, received = max(0, new.sent - old.sent), max(0, new.received - old.received)
            rates.append(_Rate(new.time, sent / seconds, received / seconds))
    return rates


def _graph(samples: Sequence[Sample]) -> str:
    rates = _rates(samples)
    if len(rates) < 2:
        return "<p><small>Measuring.</small></p>"
    first, last = rates[0], rates[-1]
    seconds, peak = last.time - first.time, max(max(rate.sent, rate.received) for rate in rates)

    def line(name: str, values: Iterable[float]) -> str:
        across = ((rate.time - first.time) / seconds * 100 for rate in rates)
        down = (98 - value / (peak or 1) * 96 for value in values)
        points = " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(across, down, strict=True))
        return f'<polyline class="{name}" points="{points}"/>'

    lines = line("sent", (rate.sent for rate in rates)) + line("received", (rate.received for rate in rates))
    return (
        f'<svg viewBox="0 0 100 100" preserveAspectRatio="none" role="img" aria-label="Packets a second">{lines}</svg>'
        f'<p><span class="sent">{last.sent:,.0f} sent</span> and <span class="received">{last.received:,.0f} received'
        f"</span> a second <small>(peak {peak:,.0f} in the last {seconds:.0f} s)</small></p>"
    )


def _table(rows: Iterable[tuple[str, str]]) -> str:
    cells = "".join(f"<tr><th>{escape(label)}</th><td>{escape(text)}</td></tr>" for label, text in rows)
    return f"<table>{cells}</table>" if cells else "<p><small>None.</small></p>"
