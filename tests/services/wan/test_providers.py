"""The whole agent beside an imperfect provider, in simulated time."""

import pytest

from clat.errors import ClatError
from tests.agent.network import DELEGATION, RENEW


def test_the_port_is_taken_over_once_another_client_has_left_it_for_good(gateway):
    gateway.network.taken_ports.add(546)
    assert gateway.start_up().mode == "address"
    gateway.network.taken_ports.clear()  # The other client restarts.
    gateway.let_pass(8)
    gateway.network.taken_ports.add(546)
    gateway.let_pass(60)
    assert gateway.provider.dhcpv6_seen == []
    gateway.network.taken_ports.clear()
    assert str(gateway.wait_for("up", mode="prefix").delegated[0].prefix) == DELEGATION


def test_a_provider_that_routes_only_after_a_renew(gateway):
    gateway.provider.carries = ["2001:db8:1::/64"]
    gateway.start()
    gateway.wait_until(lambda: RENEW in gateway.provider.dhcpv6_seen, within=50)  # T1 is at 60 s.
    gateway.provider.carries = ["::/0"]
    gateway.wait_for("up", [], mode="prefix")


def test_a_lease_makes_us_solicit_routers_at_once(gateway):
    provider, advertise = gateway.provider, gateway.provider.advertise
    provider.delegation, provider.advertise = None, lambda: None
    gateway.start()
    gateway.let_pass(300)
    provider.delegation, provider.advertise = DELEGATION, advertise
    gateway.wait_until(lambda: gateway.status().delegated, within=3600)
    gateway.wait_until(lambda: gateway.status().pref64, within=1)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("code = 25, hex = '00'", "the client writes option 25 itself"),
        ("code = 15", "give either hex or text"),
        ("code = 15, hex = '00', text = 'a'", "give either hex or text"),
        ("code = 15, hex = '0'", "is not hexadecimal"),
        ("code = 6, hex = '00'", "option 6 lists codes of two bytes each"),
        (f"code = 15, hex = '{'00' * 597}'", "keep them within 600 bytes"),
    ],
)
def test_a_bad_option_is_refused(gateway, option, message):
    gateway.start_up()
    with pytest.raises(ClatError, match=message):
        gateway.reload(f"dhcpv6.option = [{{ {option} }}]")


def test_an_options_value_stays_out_of_the_debug_log(gateway):
    options = '{ code = 11, text = "hunter2" }, { code = 15, text = "hunter2" }, { code = 999, text = "hunter2" }'
    gateway.start_up(f"dhcpv6.option = [{options}]", log_level="debug")
    assert "999" in gateway.log
    assert "hunter2" not in gateway.log
    assert b"hunter2".hex() not in gateway.log
