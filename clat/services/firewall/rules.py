"""The planned Firewall in nft's language. Every value here is an address, a number or a checked interface name."""

from collections.abc import Collection, Iterable, Iterator
from ipaddress import IPv4Address, IPv4Network, IPv6Address, collapse_addresses

from clat.model.firewall import Firewall, IngressRedirect, Pinhole

_DROP = "counter drop"
_FAMILY = {4: "ip", 6: "ip6"}
# Never on the Internet (RFC 6092 REC-1 to REC-4). Documentation ranges pass, as labs use them.
_BOGONS = "{ ::/96, ::ffff:0:0/96, 100::/64, 2001:10::/28, 3ffe::/16, fec0::/10 }"
_ERRORS = "destination-unreachable, packet-too-big, time-exceeded, parameter-problem"
_LINK_ICMP = "nd-router-advert, nd-neighbor-solicit, nd-neighbor-advert, mld-listener-query"
_UNTRACKED = "meta nfproto ipv6 ct state untracked"
_MOST_COMPARISONS = 4


def _set(values: Iterable[object]) -> str:
    return "{ " + ", ".join(map(str, values)) + " }"


def _names(names: Iterable[str]) -> str:
    return _set(f'"{name}"' for name in names)


def _none_of(field: str, values: Collection[object]) -> str:
    """For rules that every packet meets: a few comparisons cost less than one look-up in a set."""
    if len(values) > _MOST_COMPARISONS:
        return f"{field} != {_set(values)}"
    return " ".join(f"{field} != {value}" for value in values)


def _port(opening: Pinhole) -> str:
    return f"{opening.protocol} dport {opening.port}"


def render_firewall(firewall: Firewall) -> str:
    """A chain without rules is left out, since even an empty hook costs every packet time."""
    chains = {
        "untrack": ("filter hook prerouting priority -450", _untrack(firewall)),
        "arrive": ("filter hook prerouting priority raw", _arrive(firewall)),
        "input": ("filter hook input priority filter", _input(firewall)),
        "forward": ("filter hook forward priority filter", _forward(firewall)),
        "destination_nat": ("nat hook prerouting priority dstnat", _destination_nat(firewall)),
        "source_nat": ("nat hook postrouting priority srcnat", _source_nat(firewall)),
        "leave": ("filter hook postrouting priority srcnat + 10", _leave(firewall)),
    }
    lines = ["chain clamp {", *_clamp(firewall), "}"]
    for name, (hook, generated) in chains.items():
        if rules := list(generated):
            lines += [f"chain {name} {{", f"type {hook}", *rules, "}"]
    return "\n".join(lines)


def render_redirect(diversion: IngressRedirect) -> str:
    """Our device has no neighbours, so any next hop will do. `fwd` spends a hop, and drops what has none to spend."""
    family, target = _FAMILY[diversion.source.version], f"device {diversion.device_index}"
    chosen = f"{family} saddr {diversion.source} {family} daddr {_set(diversion.destinations)}"
    if family == "ip6":  # the usual path answers for the rest
        rules = [f"{chosen} ip6 hoplimit > 1 fwd ip6 to fe80::1 {target}"]
    else:  # these are for this very host, which needs no hop
        rules = [f"{chosen} ip ttl 1 ip ttl set 2", f"{chosen} fwd ip to 169.254.0.1 {target}"]
    hook = f'type filter hook ingress device "{diversion.link}" priority filter'
    return "\n".join(["chain divert {", hook, *rules, "}"])


def _untrack(firewall: Firewall) -> Iterator[str]:
    """Before reassembly, which would strip a Fragment Header. The IPv4 pass still filters."""
    if firewall.translated and not firewall.tracks_ipv6:
        yield f"ip6 daddr {_set(firewall.translated)} notrack accept"
        yield f'meta nfproto ipv6 iifname "{firewall.device}" notrack'


def _arrive(firewall: Firewall) -> Iterator[str]:
    if firewall.nat.shared:  # only NAT leads to the inner address
        yield f"ip6 daddr {firewall.nat.shared[0]} iifname != lo {_DROP}"


def _clamp(firewall: Firewall) -> Iterator[str]:
    for side in "iifname", "oifname":
        yield f'{side} "{firewall.device}" tcp option maxseg size set rt mtu'


def _forged_from_outside(firewall: Firewall) -> Iterator[str]:
    if firewall.wan and firewall.guards_native:
        yield f'iifname "{firewall.wan}" ip6 saddr {_BOGONS} ip6 saddr != :: {_DROP}'
        if firewall.never_from_wan:
            yield f'iifname "{firewall.wan}" ip6 saddr {_set(firewall.never_from_wan)} {_DROP}'


def _our_hosts(firewall: Firewall) -> list[IPv4Network]:
    return list(collapse_addresses(firewall.nat.mapped + firewall.nat.behind_lans))


def _accept_replies(firewall: Firewall, states: str) -> Iterator[str]:
    """A source in the NAT64 prefix can spell a LAN host's address. If the IPv6 pass lets that in, it must not pass
    for part of a flow between our own hosts.
    """
    if firewall.nat64 and (ours := _our_hosts(firewall)):
        yield f'ct state {states} iifname != "{firewall.device}" accept'
        yield f"ct state {states} {_none_of('ip saddr', ours)} accept"
    else:
        yield f"ct state {states} accept"


def _posing_as_ours(firewall: Firewall) -> Iterator[str]:
    if ours := _our_hosts(firewall):
        yield f'iifname "{firewall.device}" ip saddr {_set(ours)} {_DROP}'


def _input(firewall: Firewall) -> Iterator[str]:
    device, wan = f'iifname "{firewall.device}"', f'iifname "{firewall.wan}"'
    if not firewall.guards_translated:
        return
    yield from _forged_from_outside(firewall)
    yield from _accept_replies(firewall, "established,related")
    yield from _posing_as_ours(firewall)
    for opening in firewall.openings:
        if not opening.to:
            yield f"{_port(opening)} accept"
        elif isinstance(opening.to, IPv4Address):
            yield f"ip daddr {opening.to} {_port(opening)} accept"
    yield f"{device} meta nfproto ipv4 {_DROP}"  # it has come from the Internet
    if firewall.wan and firewall.guards_native:
        yield f"{wan} icmpv6 type {{ {_LINK_ICMP} }} accept"
        yield f"{wan} icmpv6 type echo-request limit rate 20/second accept"
        yield f"{wan} ip6 daddr fe80::/10 udp dport 546 accept"  # DHCPv6, whose answers come from anywhere
        yield f"{wan} ip6 daddr ff02::1 udp dport 5350 accept"  # PCP announcements
        yield f"{wan} meta nfproto ipv4 udp sport 67 udp dport 68 accept"  # the system's DHCPv4
        yield f"{wan} {_DROP}"


def _forward(firewall: Firewall) -> Iterator[str]:
    """Nearly every packet belongs to a flow whose first one was checked, and is done after a few rules."""
    into, out_of = f'oifname "{firewall.device}"', f'iifname "{firewall.device}"'
    yield "tcp flags syn jump clamp"
    for ban in firewall.bans:
        family, way = _FAMILY[ban.sources[0].version], f"iifname {_names(ban.arriving_on)} {into * ban.only_to_device}"
        yield f"{way} {family} saddr {_set(ban.sources)} {family} daddr {_set(ban.destinations)} {_DROP}"
    if firewall.guards_native and firewall.stale_prefixes:  # RFC 7084 L-14
        stale = f"iifname {_names(firewall.lans)} ip6 saddr {_set(firewall.stale_prefixes)}"
        yield f"{stale} reject with icmpv6 type policy-fail"
    if firewall.guards_translated:
        yield from _accept_replies(firewall, "established")
        if not firewall.tracks_ipv6:
            yield f"{out_of} {_UNTRACKED} accept"
        if firewall.nat64:  # it may be behind a VPN or a second uplink
            from_outside = _none_of("iifname", [f'"{name}"' for name in (*firewall.lans, firewall.device)])
            yield f"{into} ip6 saddr {firewall.nat64} {from_outside} accept"
        yield from _posing_as_ours(firewall)
    if firewall.forwards_only_translated:
        yield f'iifname != "{firewall.device}" oifname != "{firewall.device}" meta nfproto ipv6 {_DROP}'
    yield from _forged_from_outside(firewall)
    if firewall.wan and firewall.guards_native:
        yield from _forged_from_inside(firewall)
    if not firewall.guards_translated:
        return
    if not firewall.tracks_ipv6:
        yield f"{into} icmpv6 type {{ {_ERRORS} }} accept" if firewall.nat64 else f"{into} {_UNTRACKED} accept"
    yield "ct state related accept"
    for opening in firewall.openings:
        if isinstance(opening.to, IPv6Address):  # without a prefix it is an interface identifier, in any prefix
            address = f"& ::ffff:ffff:ffff:ffff == {opening.to}" if int(opening.to) >> 64 == 0 else opening.to
            yield f'oifname != "{firewall.device}" ip6 daddr {address} {_port(opening)} accept'
            continue
        yield f"{into} meta nfproto ipv6 {_port(opening)} accept"  # the IPv4 pass decides for which host
        if opening.to:
            yield f"ip daddr {opening.to} {_port(opening)} accept"
    yield f"{into} meta nfproto ipv6 {_DROP}"
    yield f"{out_of} meta nfproto ipv4 {_DROP}"
    if firewall.wan:
        wan = f'iifname "{firewall.wan}"'
        yield f"{wan} {into} {_DROP}"
        if firewall.guards_native and firewall.passes_ipsec:  # RFC 6092 REC-21, REC-22, REC-24
            yield f"{wan} meta nfproto ipv6 meta l4proto {{ 50, 51 }} accept"
            yield f"{wan} meta nfproto ipv6 udp dport 500 accept"
        if firewall.guards_native:
            yield f"{wan} {_DROP}"


def _forged_from_inside(firewall: Firewall) -> Iterator[str]:
    """What must not leave (RFC 6092 §3.1)."""
    wan = f'oifname "{firewall.wan}"'
    yield f"{wan} ip6 daddr {_BOGONS} {_DROP}"
    yield f"rt type 0 {_DROP}"
    if not firewall.lans:
        return
    lans = f"iifname {_names(firewall.lans)}"
    if firewall.keeps_unique_local_in:
        yield f"{lans} {wan} ip6 saddr fc00::/7 {_DROP}"
    forged = f"ip6 saddr != {_set(firewall.lan_prefixes)}" if firewall.lan_prefixes else "meta nfproto ipv6"
    yield f"{lans} {forged} {_DROP}"


def _destination_nat(firewall: Firewall) -> Iterator[str]:
    """An opened host that hides behind our address needs its port passed on."""
    nat = firewall.nat
    for opening in firewall.openings:
        if isinstance(opening.to, IPv4Address) and nat.masquerades(opening.to):
            outside = _names(filter(None, (firewall.device, nat.native)))
            yield f"iifname {outside} {_port(opening)} dnat ip to {opening.to}"
            if nat.shared:
                yield f'iifname "{firewall.wan}" ip6 daddr {nat.shared[1]} {_port(opening)} dnat ip6 to {nat.shared[0]}'


def _source_nat(firewall: Firewall) -> Iterator[str]:
    """Networks without a mapping hide behind our own IPv4 address. A forged source does not, and is dropped."""
    nat = firewall.nat
    if nat.mapped:
        unmapped = f'oifname "{firewall.device}" ip saddr != {_set(nat.mapped)}'
        if nat.behind_lans:
            yield f"{unmapped} ip saddr {_set(nat.behind_lans)} masquerade"
        yield f"{unmapped} iifname != {_names([*firewall.lans, firewall.device])} masquerade"
    if nat.native and nat.behind_lans:
        yield f'oifname "{nat.native}" ip saddr {_set(nat.behind_lans)} masquerade'
    if nat.shared:  # masquerade might choose another of the uplink's addresses
        yield f"ip6 saddr {nat.shared[0]} snat ip6 to {nat.shared[1]}"


def _leave(firewall: Firewall) -> Iterator[str]:
    """What connection tracking finds invalid skips NAT, and must not leave with an inner address."""
    nat = firewall.nat
    if nat.shared:
        yield f"ip6 saddr {nat.shared[0]} {_DROP}"
    if nat.native and firewall.lans and firewall.guards_native:
        outbound = f'iifname {_names(firewall.lans)} oifname "{nat.native}" meta nfproto ipv4'
        yield f"{outbound} ct status snat,dnat accept"
        yield f"{outbound} {_DROP}"
