"""A failure stays where it happens, is reported as a problem, and is retried."""

import errno

import pytest

from clat.errors import ClatError, FatalError
from clat.services.dns.service import DnsService
from clat.services.firewall.service import FirewallService
from clat.services.lan.service import LanService
from clat.services.translator.service import TranslatorService
from clat.services.wan import dhcpv6
from clat.services.wan.routers import RouterListener
from clat.services.wan.service import WanService
from clat.services.web.service import WebService
from tests.agent.network import DELEGATION, RENEW, REQUEST, SOLICIT, UPLINK_ADDRESS

IPV4_DEFAULT, LAN_ADDRESS = "add route 0.0.0.0/0", "add address 2001:db8:aa00::1/64"
REFUSALS = {
    IPV4_DEFAULT: ("route-refused", "translator", "local", "error"),
    "add route 2001:db8:aa00::/64": ("route-refused", "lan", "local", "warning"),
    f"add route {DELEGATION}": ("route-refused", "uplink", "local", "warning"),
    "add address 192.0.0.1/32": ("address-refused", "translator", "local", "error"),
    LAN_ADDRESS: ("address-refused", "lan", "local", "warning"),
    "set sysctl ipv4/ip_forward": ("sysctl-refused", "translator", "local", "error"),
    "set clat up": ("device-refused", "translator", "local", "error"),
}


def refusal(change):
    return f"the kernel refused to {change}: Permission denied"


def raising(error):
    def fail(*_):
        raise error

    return fail


@pytest.mark.parametrize(("change", "problem"), REFUSALS.items(), ids=REFUSALS)
def test_a_refused_change_is_named_and_retried_and_costs_nothing_else(gateway, kernel, change, problem):
    code, step, _, severity = problem
    kernel.refuses.add(change)
    gateway.start(serves=True)
    status = gateway.wait_for("waiting" if severity == "error" else "up", [code], mode="prefix")
    assert gateway.problems() == [problem]
    text = refusal(change)
    if code == "sysctl-refused":
        text = "cannot set /proc/sys/net/ipv4/ip_forward (Read-only file system); is /proc/sys mounted read-only?"
    expected = (text, step, None) if severity == "error" else (None, None, text)
    assert (status.reason, status.broken_step, status.warning) == expected
    gateway.assert_dns_and_page_answer()

    gateway.let_pass(1)
    tries, log, changes = len(kernel.refused), gateway.log, len(kernel.changes)
    gateway.wait_until(lambda: len(kernel.refused) >= tries + 2, within=25)
    assert gateway.log == log
    assert text in log

    kernel.refuses.clear()  # No event tells of this, so only a retry can find it out.
    gateway.wait_until(lambda: not gateway.problems(), within=11)
    assert gateway.status().state == "up"
    assert kernel.changes[changes:] == ([] if code == "sysctl-refused" else [change])
    assert kernel.sysctl("ipv4/ip_forward") == 1


def test_a_route_that_will_not_go_is_only_a_warning(gateway, kernel):
    gateway.start_up()
    kernel.refuses.add("remove route 0.0.0.0/0")
    gateway.reload("route.metric = 7")
    gateway.wait_for("up", ["route-refused"])
    assert gateway.problems() == [("route-refused", "translator", "local", "warning")]


def test_retries_slow_down(gateway, kernel):
    kernel.refuses.add(IPV4_DEFAULT)
    gateway.start()
    gateway.let_pass(20)
    kernel.refused.clear()
    gateway.let_pass(30)
    assert len(kernel.refused) == 3


def test_without_its_filter_nothing_is_routed(gateway, kernel):
    kernel.refuses.add("nft")
    gateway.start(serves=True)
    status = gateway.wait_for("waiting", ["filter-not-loaded"], mode="prefix")
    assert gateway.problems() == [("filter-not-loaded", "translator", "local", "error")]
    assert (status.reason, status.broken_step) == ("nft failed: Operation not supported", "translator")
    assert (kernel.changes, kernel.sysctl("ipv4/ip_forward"), kernel.sysctl("ipv6/conf/all/forwarding")) == ([], 0, 0)
    gateway.assert_dns_and_page_answer()
    gateway.wait_until(lambda: RENEW in gateway.provider.dhcpv6_seen)

    kernel.refuses.clear()
    gateway.wait_for("up", [])
    assert kernel.changes[0] == "load table inet clat"
    assert "0.0.0.0/0 clat" in gateway.routes


def test_a_failed_dump_leaves_everything_as_it_is(gateway, kernel):
    gateway.start_up(serves=True)
    before = kernel.contents()
    kernel.refuses.add("dump")
    kernel.announce()
    gateway.wait_for("waiting", ["dump-failed"], reason=refusal("dump"))
    assert kernel.contents() == before
    gateway.assert_dns_and_page_answer()
    kernel.refuses.clear()
    gateway.wait_for("up", [])


def test_a_failure_that_lasts_one_round_is_not_reported(gateway, kernel):
    gateway.start_up()
    events = gateway.status().events
    kernel.refuses_once.add(IPV4_DEFAULT)
    gateway.reload("route.metric = 7")
    gateway.let_pass(1)
    assert kernel.refused == [IPV4_DEFAULT]
    assert [route.metric for route in kernel.routes if str(route.destination) == "0.0.0.0/0"] == [7]
    assert (gateway.status().events, "refused" in gateway.log) == (events, False)

    kernel.refuses.add(IPV4_DEFAULT)
    gateway.reload_by_signal("route.metric = 8")
    assert f"waiting: {refusal(IPV4_DEFAULT)}" in gateway.log


def test_warning_holds_the_first_problem_that_reason_does_not_give(gateway, kernel):
    kernel.refuses |= {LAN_ADDRESS, IPV4_DEFAULT, "add route 192.0.0.8/32"}
    gateway.start()
    status = gateway.wait_for("waiting", ["route-refused", "route-refused", "address-refused"])
    assert (status.reason, status.warning) == (refusal(IPV4_DEFAULT), refusal("add route 192.0.0.8/32"))
    kernel.refuses.remove("add route 192.0.0.8/32")
    status = gateway.wait_for("waiting", ["route-refused", "address-refused"])
    assert (status.reason, status.warning) == (refusal(IPV4_DEFAULT), refusal(LAN_ADDRESS))
    kernel.refuses.remove(IPV4_DEFAULT)
    status = gateway.wait_for("up", ["address-refused"])
    assert (status.reason, status.warning) == (None, refusal(LAN_ADDRESS))
    kernel.refuses.clear()
    assert gateway.wait_for("up", []).warning is None


@pytest.mark.parametrize("method", ["plan", "apply"])
@pytest.mark.parametrize(
    ("service", "step", "severity"),
    [
        (WanService, "uplink", "warning"),
        (TranslatorService, "translator", "error"),
        (LanService, "lan", "warning"),
        (DnsService, "dns", "warning"),
        (WebService, "web", "warning"),
    ],
    ids=["wan", "translator", "lan", "dns", "web"],
)
def test_a_bug_in_a_service_costs_that_service_alone(gateway, kernel, monkeypatch, service, step, severity, method):
    gateway.expects_bugs = True
    gateway.start_up(serves=True)
    before = gateway.addresses, gateway.routes
    with monkeypatch.context() as patch:
        patch.setattr(service, method, staticmethod(raising(KeyError("bug"))))
        gateway.reload_by_signal("firewall.open = [{ port = 2222 }]")
        status = gateway.wait_for("waiting" if severity == "error" else "up", ["internal-error"])
        assert gateway.problems() == [("internal-error", step, "local", severity)]
        assert status.problems[0].text == f"internal error in the {service.name} service: KeyError('bug')"
        assert "2222" in kernel.tables["inet clat"]  # The other services go on following the configuration.
        assert (gateway.addresses, gateway.routes) == before  # This one keeps its earlier plan.
        gateway.assert_dns_and_page_answer()
        gateway.let_pass(5)
    gateway.wait_for("up", [])
    assert gateway.log.count(f"error: internal error in the {service.name} service (KeyError('bug'))\n") == 1


def test_a_service_that_has_never_planned_does_not_keep_the_rest_from_starting(gateway, monkeypatch):
    monkeypatch.setattr(LanService, "plan", staticmethod(raising(ClatError("no luck"))))
    status = gateway.start_up(serves=True)
    assert (gateway.problems(), status.warning) == (
        [("service-failed", "lan", "local", "warning")],
        "the lan service: no luck",
    )
    assert (gateway.addresses, gateway.routes[0]) == (["192.0.0.1/32 dev clat"], "0.0.0.0/0 clat")
    gateway.assert_dns_and_page_answer()


def test_a_bug_in_gathering_facts_does_not_withdraw_what_was_learned(gateway, kernel, monkeypatch):
    gateway.expects_bugs = True
    gateway.start_up()
    before = gateway.addresses, gateway.routes
    monkeypatch.setattr(WanService, "facts", raising(KeyError("bug")))
    kernel.announce()
    gateway.wait_until(lambda: "internal-error" in [each.code for each in gateway.status().problems])
    assert (gateway.addresses, gateway.routes) == before


def test_a_firewall_that_cannot_plan_leaves_the_kernel_alone(gateway, kernel, monkeypatch):
    gateway.expects_bugs = True
    gateway.start_up(serves=True)
    before = kernel.contents()
    with monkeypatch.context() as patch:
        patch.setattr(FirewallService, "plan", staticmethod(raising(KeyError("bug"))))
        gateway.reload_by_signal("route.metric = 7")
        gateway.wait_for("waiting", ["internal-error"])
        assert gateway.problems() == [("internal-error", "translator", "local", "error")]
        assert kernel.contents() == before
        gateway.assert_dns_and_page_answer()
    gateway.wait_for("up", [])
    assert [route.metric for route in kernel.routes if str(route.destination) == "0.0.0.0/0"] == [7]


def test_an_uplink_without_sockets_is_retried(gateway):
    gateway.network.errors["wan"] = errno.ENOBUFS
    gateway.start()
    status = gateway.wait_for("waiting", ["no-pref64", "service-failed"])
    assert status.warning == f"the wan service: [Errno {errno.ENOBUFS}] ENOBUFS"
    gateway.network.errors.clear()
    gateway.wait_for("up", [], mode="prefix")


def fail_once(monkeypatch, owner, name):
    real, bugs = getattr(owner, name), [KeyError("bug")]

    def fail(*arguments):
        if bugs:
            raise bugs.pop()
        return real(*arguments)

    monkeypatch.setattr(owner, name, fail)


@pytest.mark.parametrize(
    ("machine", "messages"), [(RouterListener, [SOLICIT, REQUEST]), (dhcpv6.Client, [SOLICIT, SOLICIT, REQUEST])]
)
def test_a_protocol_goes_on_after_a_bug_in_receiving(gateway, monkeypatch, machine, messages):
    gateway.expects_bugs = True
    fail_once(monkeypatch, machine, "receive")
    gateway.start()
    gateway.wait_for("up", [], mode="prefix")
    (line,) = (line for line in gateway.log.splitlines() if line.startswith("error: "))
    assert line.startswith("error: internal error: Exception in callback Driver._read(")
    assert line.endswith("(KeyError('bug'))")
    assert gateway.provider.dhcpv6_seen[: len(messages)] == messages


def test_a_protocol_goes_on_after_a_bug_in_its_timer(gateway, monkeypatch):
    gateway.expects_bugs = True
    gateway.start_up()
    gateway.let_pass(5)  # From now on no round is due, so it is the timer that meets the bug.
    fail_once(monkeypatch, dhcpv6.Client, "poll")
    gateway.wait_until(lambda: RENEW in gateway.provider.dhcpv6_seen, within=61)
    assert "error: internal error: Exception in callback Driver._step_and_report() (KeyError('bug'))\n" in gateway.log


def test_a_fatal_error_ends_the_agent_and_leaves_no_trace(gateway, kernel):
    before = kernel.contents()
    gateway.start_up()
    gateway.datapath.load = raising(FatalError("eBPF is not available"))
    kernel.announce()
    with pytest.raises(FatalError, match="eBPF is not available"):
        gateway.wait_for_exit()
    assert kernel.contents() == before


def test_a_lan_hears_nothing_until_the_filter_is_in_place(gateway):
    gateway.kernel.refuses.add("nft")
    gateway.start()
    gateway.wait_until(lambda: gateway.status().delegated)
    gateway.let_pass(20)
    assert gateway.network.advertisements == {}
    assert str(gateway.status().source_address) == UPLINK_ADDRESS
    gateway.kernel.refuses.clear()
    gateway.wait_until(lambda: gateway.network.advertisements.get("lan"))


def test_a_failed_filter_does_not_make_the_provider_look_strict(gateway):
    gateway.provider.delegation = None
    gateway.kernel.refuses.add("nft")
    gateway.start()
    gateway.let_pass(20)
    assert gateway.status().mode is None
    gateway.kernel.refuses.clear()
    assert gateway.wait_for("up").mode == "address"


def test_failing_dumps_back_off_even_after_a_deadline_has_passed(gateway):
    gateway.start_up()
    gateway.kernel.refuses.add("dump")
    gateway.kernel.announce()
    gateway.let_pass(8000)
    before = gateway.rounds
    gateway.let_pass(100)
    assert 9 <= gateway.rounds - before <= 20


@pytest.mark.parametrize("method", ["status", "problems"])
def test_a_bug_in_describing_a_service_costs_that_service_alone(gateway, monkeypatch, method):
    gateway.start_up()
    gateway.expects_bugs = True
    monkeypatch.setattr(f"clat.services.lan.service.LanService.{method}", lambda *_: 1 / 0)
    gateway.kernel.announce()
    gateway.let_pass(30)
    assert (gateway.status().state, gateway.problems()) == ("up", [("internal-error", "lan", "local", "warning")])
    assert gateway.log.count("error: internal error") == 1


def test_a_reload_that_the_kernel_refuses_says_so(gateway):
    gateway.start_up()
    gateway.kernel.refuses.add("nft")
    with pytest.raises(ClatError, match="not yet in force: nft failed"):
        gateway.reload("firewall.open = {port = 22}")


def test_an_outage_shows_at_the_error_level(gateway):
    gateway.start_up(log_level="error")
    before = len(gateway.log.splitlines())
    gateway.kernel.change_link("wan", carrier=False)
    gateway.wait_for("waiting")
    gateway.kernel.change_link("wan", carrier=True)
    gateway.wait_for("up")
    assert [line.partition(":")[0] for line in gateway.log.splitlines()[before:]] == ["waiting", "up"]
