"""What another firewall does to a LAN host's first IPv4 packet. The doctor cannot send one, so it reads the rules."""

import re
from collections.abc import Mapping

_MAX_DEPTH = 16  # nftables' own limit on jumps
_CHAIN = re.compile(r"^\tchain (\S+) \{\n(.*?)^\t\}", re.MULTILINE | re.DOTALL)
_REMARK = re.compile(r'counter( packets \d+ bytes \d+)?|comment "[^"]*"|\blog( prefix "[^"]*")?')
_MATCH = re.compile(r"\b(iif|oif|ct state|meta nfproto)(?:name)? (!= )?(\{[^}]*\}|\S+)")
_VERDICT = re.compile(r"(?:^| )(accept|drop|reject|return|jump|goto)\b ?(\S*).*")


def passes(table: str, lan: str, device: str) -> bool | None:
    """`table` is nft's listing. None: it hangs on a rule that is not understood here."""
    chains = dict(_CHAIN.findall(table))
    packet = {"iif": lan, "oif": device, "ct state": "new", "meta nfproto": "ipv4"}
    fates = set()
    for name, body in chains.items():
        if hook := re.search(r"hook forward .*policy (accept|drop)", body):
            found = {hook[1] if each == "return" else each for each in _fates(chains, name, packet, 0)}
            fates.add(True if found == {"accept"} else False if found == {"drop"} else None)
    return False if False in fates else None if None in fates else True


def _fates(chains: Mapping[str, str], name: str, packet: Mapping[str, str], depth: int) -> set[str]:
    """Which of accept, drop and return may end the chain."""
    if name not in chains or depth > _MAX_DEPTH:
        return {"accept", "return"}
    found: set[str] = set()
    for line in chains[name].splitlines():
        rule = _REMARK.sub("", line).strip()
        if rule.startswith("type ") or re.search(r"\bip6 |\bicmpv6 ", rule):
            continue
        conditions, is_map, entries = rule.partition(" vmap ")
        if is_map:  # mostly of connection states
            found |= {"accept"} if not conditions.endswith("ct state") or "new" in entries else set()
        elif (verdict := _VERDICT.search(rule)) and (holds := _holds(rule[: verdict.start()], packet)) is not False:
            word = verdict[1].replace("reject", "drop")
            fates = _fates(chains, verdict[2], packet, depth + 1) if word in ("jump", "goto") else {word}
            goes_on = word == "jump" and "return" in fates
            found |= fates - {"return"} if goes_on else fates
            if holds and not goes_on:
                return found
    return found | {"return"}


def _holds(conditions: str, packet: Mapping[str, str]) -> bool | None:
    is_known = not _MATCH.sub("", conditions).strip()
    for key, is_negated, listed in _MATCH.findall(conditions):
        if listed.startswith("@"):
            is_known = False
            continue
        names = re.findall(r'[^\s,{}"]+', listed)
        is_named = any(
            packet[key] == each or (each.endswith("*") and packet[key].startswith(each[:-1])) for each in names
        )
        if is_named == bool(is_negated):
            return False
    return is_known or None
