import pytest

from clat.doctor.rules import passes


def listing(policy, rules, **others):
    chains = {"forward": f"type filter hook forward priority filter{{}} policy {policy};{rules}", **others}
    bodies = {
        name: "".join(f"\t\t{rule.replace('{}', ';')}\n" for rule in text.split(";")) for name, text in chains.items()
    }
    return "".join(f"\tchain {name} {{\n{body}\t}}\n" for name, body in bodies.items())


@pytest.mark.parametrize(
    ("policy", "rules", "others", "expected"),
    [
        ("drop", 'ct state established,related accept;iifname "clat" oifname "wan" accept', {}, False),
        ("drop", "ct state vmap { invalid : drop, established : accept };ip6 saddr ::1 accept", {}, False),
        ("drop", 'iifname { "eth9", "lan" } oifname "cl*" counter packets 1 bytes 2 accept', {}, True),
        ("drop", 'iifname != "wan" ct state new accept comment "drop the rest"', {}, True),
        ("drop", "tcp dport 443 accept", {}, None),
        ("drop", "iifname @inside accept", {}, None),
        ("accept", 'iifname "lan" reject with icmp port-unreachable', {}, False),
        ("accept", 'iifname "wan" drop;meta nfproto ipv6 drop', {}, True),
        ("drop", 'iifname "lan" jump zone', {"zone": 'oifname "wan" accept'}, False),
        ("drop", "jump zone;accept", {"zone": "return;drop"}, True),
        ("drop", "goto zone;accept", {"zone": "counter"}, False),
    ],
)
def test_the_fate_of_a_lan_hosts_first_packet(policy, rules, others, expected):
    assert passes(listing(policy, rules, **others), "lan", "clat") is expected
