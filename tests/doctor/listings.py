"""Builds what `nft -j` prints."""

import json

from clat.services.other_firewalls.nft_json import parse_listing

ACCEPT, DROP, RETURN = {"accept": None}, {"drop": None}, {"return": None}
COUNTER = {"counter": {"packets": 1, "bytes": 2}}


def match(left, right, op="=="):
    return {"match": {"op": op, "left": left, "right": right}}


def meta(key, right, op="=="):
    return match({"meta": {"key": key}}, right, op)


def header(protocol, field, right, op="=="):
    return match({"payload": {"protocol": protocol, "field": field}}, right, op)


def state(*names):
    return match({"ct": {"key": "state"}}, list(names), "in")


def jump(target, kind="jump"):
    return {kind: {"target": target}}


def xt(name, kind="match"):
    return {"xt": {"type": kind, "name": name}}


def chain(name, *rules, hook=None, policy="accept", table="inet other", kind="filter", priority=0):
    """Each rule is a list of statements, and has its position as its handle."""
    family, _, table = table.partition(" ")
    place = {"family": family, "table": table}
    base = {"type": kind, "hook": hook, "prio": priority, "policy": policy} if hook else {}
    listed = [{"rule": place | {"chain": name, "handle": at, "expr": rule}} for at, rule in enumerate(rules)]
    return [{"chain": place | {"name": name} | base}, *listed]


def rule_set(*chains, xt_matches=None):
    objects = [{"metainfo": {"version": "1.0.6"}}, *(each for listed in chains for each in listed)]
    tables = {f"{listed[0]['chain']['family']} {listed[0]['chain']['table']}" for listed in chains}
    return parse_listing(json.dumps({"nftables": objects}), tables, xt_matches or {})
