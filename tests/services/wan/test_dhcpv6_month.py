"""Random servers against the DHCPv6 client, for a simulated month each."""

import random
from ipaddress import IPv6Address, IPv6Network

import pytest

from clat.model.learned import Information, Lease
from clat.services import machine
from clat.services.wan.dhcpv6 import Client, Identity
from tests.agent.network import dhcpv6_option as option
from tests.agent.network import dhcpv6_options as options_in
from tests.services.wan.dhcpv6_wire import ADVERTISE, DUID, NO_BINDING, REBIND, RENEW, REPLY, REQUEST, SOLICIT

MONTH, HOUR, PROBE_INTERVAL = 30 * 86400, 3600, 120
# A client that has backed off asks once an hour, and tries each of its three other styles in turn.
RECOVERY_TIME = 6 * HOUR
CLIENTID, SERVERID, IA_NA, STATUS, RAPID_COMMIT, IA_PD, IAPREFIX = 1, 2, 3, 13, 14, 25, 26


def words(*numbers):
    return b"".join(number.to_bytes(4) for number in numbers)


class Server:
    """Each is a provider's state between two of its restarts. It routes its prefix once it has a binding."""

    def __init__(self, rng):
        self.rng, self.duid = rng, rng.choice([b"\0\2one", b"\0\2two"])
        self.prefix = IPv6Network(f"2001:db8:{rng.randrange(1, 4)}00::/56")
        self.valid = rng.choice([1800, 7200, 86400, 7 * 86400])
        self.timers = rng.choice([(0, 0), (self.valid // 4, self.valid // 2)])
        self.is_down, self.ignores_strangers, self.commits_rapidly = (rng.random() < odds for odds in (0.15, 0.5, 0.5))
        self.hates = {code for code in (IA_NA, RAPID_COMMIT) if rng.random() < 0.25}
        self.has_binding = False

    def answer(self, data):
        kind, asked = data[0], dict(options_in(data[4:]))
        is_for_another = asked.get(SERVERID, self.duid) != self.duid
        if self.is_down or is_for_another or self.hates & asked.keys() or self.rng.random() < 0.02:
            return None
        head = data[1:4] + option(CLIENTID, DUID) + option(SERVERID, self.duid)
        if kind in (RENEW, REBIND) and not self.has_binding:
            no_binding = option(IA_PD, words(1, 0, 0) + option(STATUS, NO_BINDING.to_bytes(2)))
            return None if self.ignores_strangers else bytes([REPLY]) + head + no_binding
        lease = words(self.valid, self.valid) + bytes([56]) + self.prefix.network_address.packed
        body = head + option(IA_PD, words(1, *self.timers) + option(IAPREFIX, lease))
        if kind == SOLICIT and not (self.commits_rapidly and RAPID_COMMIT in asked):
            return bytes([ADVERTISE]) + body
        self.has_binding |= kind in (SOLICIT, REQUEST)
        return bytes([REPLY]) + body + (option(RAPID_COMMIT, b"") if kind == SOLICIT else b"")


@pytest.mark.parametrize("seed", range(12))
def test_the_client_gets_a_routed_prefix_whenever_one_is_on_offer_and_keeps_to_the_rate_limit(seed):
    rng = random.Random(seed)
    machine.rng.seed(seed)
    client, sent_at = Client(Identity(DUID), Lease(), Information()), []
    client.attach(0)
    now = restart_at = probe_at = 0
    while now < MONTH:
        if now >= restart_at:
            server, restarted, restart_at = Server(rng), now, now + rng.uniform(HOUR, 60 * HOUR)
            if rng.random() < 0.3:  # The link has flapped too.
                client.attach(now)
        for message in client.poll(now):
            sent_at.append(now)
            if answer := server.answer(message.data):
                client.receive(answer, IPv6Address("fe80::1"), now)
        held = [each.prefix for each in client.lease.delegations]
        is_routed = server.has_binding and held[:1] == [server.prefix]
        if now >= probe_at:
            probe_at = now + PROBE_INTERVAL
            if is_routed:
                client.delegation_is_routed()
            elif held:
                client.delegation_is_unrouted(now)
        assert is_routed or server.is_down or now < restarted + RECOVERY_TIME
        now = max(now + 0.001, min(client.deadline, restart_at, probe_at))
    # RFC 9915 §14.1 suggests at most 20 messages in 20 seconds.
    assert all(later - earlier >= 20 for earlier, later in zip(sent_at, sent_at[20:], strict=False))
    assert len(sent_at) < MONTH / 300
