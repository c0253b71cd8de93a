import pytest
from scapy.layers.inet import TCP
from scapy.layers.inet6 import ICMPv6EchoRequest, ICMPv6PacketTooBig, IPv6, IPv6ExtHdrDestOpt
from scapy.utils import RawPcapReader, wrpcap

from clat.xlat.config import Rewrite
from clat.xlat.rewrite import Rewriter
from clat.xlat.translator import Observer
from tests.xlat.support import DATAGRAM

MANAGER, ROUTER, OUTER, MAPPED = "2001:db8:a::5", "2001:db8:b::2", "::7:10.0.0.1", "::ffff:10.0.0.1"
GW66 = 'role = "gw66"\n[mux]\ncnid = 7\n'


def rewritten(packet):
    return Rewriter(Rewrite(7, 0xFFFF), Observer()).translate(bytes(packet), 0)


@pytest.mark.parametrize("payload", [DATAGRAM, TCP(), ICMPv6EchoRequest(), IPv6ExtHdrDestOpt() / DATAGRAM])
def test_only_the_cnid_and_the_checksums_change(payload):
    def there(customer):
        return IPv6(src=MANAGER, dst=customer, fl=5) / payload

    def back(customer):
        return IPv6(src=customer, dst=MANAGER) / payload

    assert rewritten(there(OUTER)) == [bytes(there(MAPPED))]
    assert rewritten(back(MAPPED)) == [bytes(back(OUTER))]
    for old, new in (MAPPED, OUTER), (ROUTER, ROUTER):
        error = IPv6(src=old, dst=MANAGER) / ICMPv6PacketTooBig() / there(MAPPED)
        assert rewritten(error) == [bytes(IPv6(src=new, dst=MANAGER) / ICMPv6PacketTooBig() / there(OUTER))]
    error = IPv6(src=MANAGER, dst=OUTER) / ICMPv6PacketTooBig() / back(OUTER)
    assert rewritten(error) == [bytes(IPv6(src=MANAGER, dst=MAPPED) / ICMPv6PacketTooBig() / back(MAPPED))]


def test_a_customer_cannot_pose_as_another():
    forged = IPv6(src="::8:10.0.0.1", dst=MANAGER)
    assert (
        rewritten(forged / DATAGRAM) == rewritten(forged / ICMPv6PacketTooBig() / IPv6(src=MANAGER, dst=MAPPED)) == []
    )


def test_the_drafts_literal_addresses_in_map_and_translate(clat, tmp_path):
    def mapped(config, address):
        return IPv6(dst=clat("map", address, config=config).out.split()[1]).dst

    assert [mapped(GW66, OUTER), mapped(GW66, MAPPED)] == [MAPPED, IPv6(dst=OUTER).dst]
    assert mapped(GW66 + 'form = "compatible"', OUTER) == "::10.0.0.1"
    assert mapped('role = "siit"\npref64 = "::ffff:0:0/96"', "10.0.0.1") == MAPPED
    wrpcap(str(tmp_path / "in"), [IPv6(src=MANAGER, dst=OUTER) / DATAGRAM])
    clat("translate", tmp_path / "in", tmp_path / "out", config=GW66)
    assert next(iter(RawPcapReader(str(tmp_path / "out"))))[0] == bytes(IPv6(src=MANAGER, dst=MAPPED) / DATAGRAM)
    assert [clat("check", config=GW66.replace("7", cnid)).status for cnid in ("0", "0xFFFE", "0xFFFF")] == [2, 0, 2]
