"""The status that crosses the control socket. docs/status.md lists its fields."""

from clat.control.client import Message
from clat.model.learned import FOREVER, TimedPrefix
from clat.model.plan import Plan


def _lasting(grant: TimedPrefix, now: float) -> Message:
    left = None if grant.valid_until >= FOREVER else max(0, int(grant.valid_until - now))
    return {"prefix": str(grant.prefix), "expires_in": left}


def plan_status(plan: Plan, now: float) -> Message:
    return {
        "state": plan.state,
        "reason": plan.reason,
        "summary": plan.summary,
        "warning": plan.warning,
        "broken_step": plan.broken_step,
        "mode": plan.mode,
        "mode_reason": plan.mode_reason,
        "wan": plan.wan,
        "lan": list(plan.lans),
        "source_address": plan.source and str(plan.source),
        "resolvers": list(map(str, plan.resolvers)),
        "delegation_is_unrouted": plan.delegation_is_unrouted,
        "ipv4_mtu": plan.ipv4_mtu,
        "pref64": plan.pref64 and _lasting(plan.pref64.grant, now) | {"source": plan.pref64.source},
        "clat_prefix": plan.clat_prefix and str(plan.clat_prefix),
        "clat_address": plan.clat_address and str(plan.clat_address),
        "delegated": [_lasting(grant, now) for grant in plan.delegated],
        "lan_prefixes": [
            {"interface": a.interface, "prefix": str(a.prefix)} for a in plan.announced if not a.stale_until
        ],
    }


def headline(plan: Plan) -> str:
    """The log's line for this state."""
    if plan.reason:
        return f"{plan.state}: {plan.reason}"
    if plan.summary:
        return f"{plan.state}: {plan.summary}"
    through = f" through {plan.pref64.grant.prefix} (from {plan.pref64.source})" if plan.pref64 else ""
    why = f", since {plan.mode_reason}" if plan.mode_reason else ""
    return f"{plan.state}: {plan.mode} mode as {plan.clat_prefix or plan.clat_address}{through}{why}"
