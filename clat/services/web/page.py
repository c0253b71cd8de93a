"""The page: one document, with no script and nothing to fetch."""

import time
from collections.abc import Iterable, Sequence
from html import escape
from itertools import pairwise

from clat.agent.health import Sample
from clat.control.client import Message
from clat.control.summary import summary_rows

_TITLES = {"up": "IPv4 works", "degraded": "No replies", "waiting": "No IPv4 yet", "standby": "Standing by"}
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


def _path(status: Message) -> str:
    own = status["clat_prefix"] or status["clat_address"]
    steps = (
        ("lan", "IPv4 hosts", ", ".join(status["lan"]) or "this machine"),
        ("translator", "Translator", own or "no address yet"),
        ("uplink", "IPv6 uplink", status["wan"] or "none"),
        ("plat", "Provider's NAT64", status["pref64"]["prefix"] if status["pref64"] else "not found"),
        ("internet", "IPv4 Internet", ""),
    )
    broken = {"pref64": "plat"}.get(status["broken_step"], status["broken_step"])
    known = {"up": "lan translator uplink plat internet", "degraded": "lan translator uplink"}.get(
        status["state"], "lan"
    )
    items = []
    for step, name, detail in steps:
        kind, mark = ("broken", "\u2717 ") if step == broken else ("good", "") if step in known else ("unknown", "")
        items.append(f'<li id="{step}" class="{kind}"><b>{mark}{name}</b><small>{escape(detail)}</small></li>')
    return f"<ol>{''.join(items)}</ol>"


def _graph(samples: Sequence[Sample]) -> str:
    rates = [
        (new.time, max(0, new.sent - old.sent) / span, max(0, new.received - old.received) / span)
        for old, new in pairwise(samples)
        if (span := new.time - old.time)
    ]
    if len(rates) < 2:
        return "<p><small>Measuring.</small></p>"
    start, span, peak = rates[0][0], rates[-1][0] - rates[0][0], max(max(each[1:]) for each in rates)
    lines = ""
    for column, name in (1, "sent"), (2, "received"):
        points = (f"{(each[0] - start) / span * 100:.1f},{98 - each[column] / (peak or 1) * 96:.1f}" for each in rates)
        lines += f'<polyline class="{name}" points="{" ".join(points)}"/>'
    return (
        f'<svg viewBox="0 0 100 100" preserveAspectRatio="none" role="img" aria-label="Packets a second">{lines}</svg>'
        f'<p><span class="sent">{rates[-1][1]:,.0f} sent</span> and <span class="received">{rates[-1][2]:,.0f} received'
        f"</span> a second <small>(peak {peak:,.0f} in the last {span:.0f} s)</small></p>"
    )


def _table(rows: Iterable[tuple[str, object]]) -> str:
    cells = "".join(f"<tr><th>{escape(label)}</th><td>{escape(str(text))}</td></tr>" for label, text in rows)
    return f"<table>{cells}</table>" if cells else "<p><small>None.</small></p>"


def page(status: Message, samples: Sequence[Sample]) -> str:
    state, title = status["state"], _TITLES.get(status["state"], status["state"])
    events = (
        (time.strftime("%b %d %H:%M:%S", time.localtime(each["time"])), each["text"]) for each in status["events"]
    )
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="refresh" content="5"><link rel="icon" href="data:,">
<title>clat: {state}</title><style>{_STYLE}</style></head>
<body class="{state}"><h1>{title}</h1><p>{escape(status["reason"] or "")}</p>
{_path(status) if status["role"] == "clat" else ""}
{_table(row for row in summary_rows(status) if row[0] not in ("State", "Dropped"))}
<h2>Packets</h2>{_graph(samples)}
<h2>Dropped</h2>{_table((reason, f"{count:,}") for reason, count in status["packets"]["dropped"].items())}
<h2>Recent events</h2>{_table(events)}
</body></html>
"""
