from ipaddress import IPv6Address

from clat.model.learned import Learned, ProbeResult
from clat.services.wan.checks import _after_probe
from clat.services.wan.probe import Prober
from clat.topology.mode import Probe

CANDIDATE = IPv6Address("2001:db8::1")


def test_a_silent_provider_neither_makes_a_block_nor_lifts_one():
    prober = Prober(Probe(CANDIDATE, CANDIDATE + 1, CANDIDATE + 2, (), rounds=1), 0)
    while prober.is_blocked is None:
        prober.poll(prober.deadline)
    earlier = Learned(), Learned(probe_results=(ProbeResult(CANDIDATE, failures=1),))
    assert [_after_probe(each, prober).probe_results[0].failures for each in earlier] == [0, 2]
