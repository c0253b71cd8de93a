"""Reloads, provisioning, the hook, health, and the two ways to stop."""

import json
import signal
import sys
import threading
from functools import partial

import pytest

from clat.agent.reloads import Reloads
from clat.config.source import ConfigSource
from clat.control.client import ask
from clat.errors import ClatError, UsageError
from clat.lab.network import wait_for
from clat.services.lan.service import LanService
from tests.agent.network import DELEGATION, PREF64, REBIND, RELEASE, REQUEST, SOLICIT
from tests.support import address

CLAT_PREFIX = "2001:db8:aa00:ff:0:2747::/96"
RELOADED = "reloaded the configuration\n"


def metric(kernel):
    (route,) = (route for route in kernel.routes if str(route.destination) == "0.0.0.0/0")
    return route.metric


def test_a_reload_is_in_force_when_it_is_answered(gateway, kernel):
    gateway.start_up()
    gateway.reload("route.metric = 7")
    assert metric(kernel) == 7


def test_signals_that_arrive_together_become_one_reload(gateway, kernel):
    gateway.start_up()
    gateway.configure("route.metric = 7")
    for _ in range(50):
        gateway.send_signal(signal.SIGHUP)
    gateway.let_pass(1)
    assert (gateway.log.count(RELOADED), metric(kernel)) == (1, 7)


@pytest.mark.parametrize("is_good", [True, False], ids=["good", "bad"])
def test_requests_that_come_during_a_reload_become_one_and_each_is_answered(gateway, kernel, monkeypatch, is_good):
    callers, requests, readings, all_have_asked = 4, [], [], threading.Event()
    request, read = Reloads.request, ConfigSource.read

    def count_request(self):
        request(self)
        requests.append(self)
        if len(requests) == callers:
            all_have_asked.set()

    def read_slowly(self):
        readings.append(self)
        assert all_have_asked.wait(60)
        return read(self)

    gateway.start_up()
    monkeypatch.setattr(Reloads, "request", count_request)
    monkeypatch.setattr(ConfigSource, "read", read_slowly)
    gateway.configure("route.metric = 7" if is_good else "route.metric = 0")
    reload = partial(ask, str(gateway.runtime_dir), "reload", 60)

    def reload_later():
        wait_for(lambda: readings, "the first reading")
        return reload()

    answers = gateway.in_real_time(reload, *[reload_later] * (callers - 1))
    assert len(readings) == 2
    if is_good:
        assert (answers, metric(kernel)) == ([{}] * callers, 7)
    else:
        assert ([type(each) for each in answers], metric(kernel)) == ([UsageError] * callers, 2048)
        assert all(f"{gateway.config_file}, line 5: route.metric: " in str(each) for each in answers)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ("route.metric = ", "is not valid TOML"),
        ('device = "other"', "device cannot change while the agent runs"),
        ('translator.icmp_source = "192.168.1.1"', "icmp_source 192.168.1.1 is this machine's own"),
    ],
)
def test_a_refused_reload_changes_nothing(gateway, kernel, config, message):
    gateway.start_up()
    before = kernel.contents()
    with pytest.raises(UsageError, match=message) as refusal:
        gateway.reload(config)
    gateway.let_pass(1)
    assert (kernel.contents(), gateway.status().state) == (before, "up")
    assert f"warning: not reloaded: {refusal.value}\n" in gateway.log


def test_a_reload_that_names_a_missing_interface_is_refused(gateway):
    gateway.start_up()
    gateway.config_file.write_text(gateway.config_file.read_text().replace('["lan"]', '["typo"]'))
    with pytest.raises(UsageError, match="there is no interface typo; choose from wan, lan, guest, clat"):
        gateway.ask("reload")


def test_a_provisioned_prefix_wins_until_it_is_withdrawn_or_runs_out(gateway):
    def pref64():
        gateway.let_pass(1)
        return str(gateway.status().pref64.prefix), gateway.status().pref64.source

    gateway.start_up()
    gateway.ask("provision", pref64="2001:db8:64::/96")
    assert (pref64(), gateway.status().pref64.expires_in) == (("2001:db8:64::/96", "platform"), None)
    gateway.ask("provision", pref64="none")
    assert pref64() == (PREF64, "ra")
    gateway.ask("provision", pref64="2001:db8:65::/96", lifetime=20)
    assert pref64() == ("2001:db8:65::/96", "platform")
    gateway.let_pass(20)
    assert pref64() == (PREF64, "ra")


def test_provisioning_refuses_what_it_cannot_use(gateway):
    gateway.start_up()
    with pytest.raises(UsageError, match="--pref64: 'nonsense' "):
        gateway.ask("provision", pref64="nonsense")
    with pytest.raises(UsageError, match="--lifetime: 0 is out of range"):
        gateway.ask("provision", pref64=PREF64, lifetime=0)
    gateway.reload(f'pref64 = "{PREF64}"')
    with pytest.raises(UsageError, match="the configuration fixes pref64"):
        gateway.ask("provision", pref64=PREF64)


def test_anyone_reads_the_status_and_only_root_changes_anything(gateway):
    gateway.start_up()
    gateway.client_uid = 1000
    assert gateway.ask("status")["state"] == "up"
    for command in "reload", "provision":
        with pytest.raises(ClatError, match="only root may change the running agent"):
            gateway.ask(command, pref64=PREF64)


def test_the_hook_hears_of_each_change_in_order(gateway, kernel, tmp_path):
    calls = tmp_path / "calls"
    calls.touch()
    names = "PREVIOUS_STATE", "STATE", "REASON", "MODE", "WAN", "PREF64", "PREFIX", "ADDRESS"
    script = f"""echo "{"|".join(f"$CLAT_{name}" for name in names)}" >> "$0" """
    gateway.start_up(f"hook = {json.dumps(['/bin/sh', '-c', script, str(calls)])}")
    gateway.ask("provision", pref64="2001:db8:64::/96")
    other_prefix = gateway.wait_until(
        lambda: gateway.status().pref64.source == "platform" and gateway.status()
    ).clat_prefix
    kernel.change_link("wan", carrier=False)
    gateway.wait_for("waiting")
    gateway.stop()
    wait_for(lambda: "stopped" in calls.read_text(), "the last call of the hook")
    assert calls.read_text().splitlines() == [
        f"waiting|up||prefix|wan|{PREF64}|{CLAT_PREFIX}|",
        f"up|up||prefix|wan|2001:db8:64::/96|{other_prefix}|",
        f"up|waiting|the uplink wan has no carrier|prefix|wan|2001:db8:64::/96|{other_prefix}|",
        "waiting|stopped|as asked|||||",
    ]


@pytest.mark.parametrize(
    ("command", "failure"),
    [
        (["/bin/sh", "-c", "exit 3"], "exit status 3"),
        (["/no/such/program"], "No such file or directory"),
        ([sys.executable, "-c", "import signal; signal.pause()"], "it took more than 0.01 s"),
    ],
    ids=["fails", "missing", "hangs"],
)
def test_a_hook_that_fails_costs_a_warning(gateway, monkeypatch, command, failure):
    if "took" in failure:
        monkeypatch.setattr("clat.agent.hook.TIME_LIMIT", 0.01)
    gateway.start_up(f"hook = {json.dumps(command)}")
    assert gateway.problems() == []
    gateway.stop()
    warning = f"warning: the hook {command[0]} failed: {failure}\n"
    wait_for(lambda: gateway.log.count(warning) == 2, "a warning for the start and one for the stop")


def test_silence_is_degraded_and_the_first_reply_ends_it(gateway):
    gateway.start_up()
    gateway.datapath.sent = 2
    gateway.let_pass(9)
    assert gateway.status().state == "up"
    gateway.datapath.sent = 3
    gateway.wait_for("degraded", broken_step="plat")
    assert gateway.problems() == [("no-replies", "plat", "provider", "error")]
    gateway.datapath.received = 1
    status = gateway.wait_for("up", [])
    assert [event.text.partition(":")[0] for event in status.events[:3]] == ["up", "degraded", "up"]


def test_silence_has_the_delegation_probed_again(gateway):
    gateway.start_up()
    gateway.provider.carries = ["2001:db8:1::/64"]
    gateway.let_pass(20)
    assert gateway.status().mode == "prefix"
    gateway.datapath.sent = 3
    gateway.wait_for("degraded")
    gateway.wait_for("up", mode="address")


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT], ids=["SIGTERM", "SIGINT"])
@pytest.mark.parametrize("delegation", [DELEGATION, None])
def test_a_clean_stop_leaves_no_trace(gateway, kernel, number, delegation):
    gateway.provider.delegation = delegation
    before = kernel.contents()
    gateway.start_up()
    assert kernel.contents() != before
    gateway.stop(number)
    assert (kernel.contents(), list(gateway.runtime_dir.iterdir())) == (before, [])
    assert kernel.changes[-1] == "delete table inet clat"
    assert gateway.log.endswith("stopped: as asked\n")


@pytest.mark.parametrize("delegation", [DELEGATION, None])
def test_sigusr2_leaves_everything_to_the_next_agent(gateway, kernel, delegation):
    gateway.provider.delegation = delegation
    untouched = kernel.contents()
    headline = gateway.start_up("dhcpv6.release_on_stop = true").headline
    running = kernel.contents()
    kernel.changes.clear()
    gateway.stop(signal.SIGUSR2)
    assert (kernel.contents(), kernel.changes) == (running, [])
    assert RELEASE not in gateway.provider.dhcpv6_seen
    assert all(each.router_lifetime for each in gateway.network.advertisements.get("lan", ()))

    gateway.provider.delegation = gateway.provider.announces_by = None  # The journal alone must be enough.
    gateway.start()
    assert gateway.status().headline == headline
    gateway.let_pass(15)
    assert (kernel.contents(), kernel.changes) == (running, ["load table inet clat", "load the mappings"])
    gateway.stop()
    assert kernel.contents() == untouched


@pytest.mark.parametrize(
    ("releases", "messages"),
    [("false", [SOLICIT, REQUEST, REBIND]), ("true", [SOLICIT, REQUEST, RELEASE, SOLICIT, REQUEST])],
    ids=["kept", "released"],
)
def test_the_lease_is_released_only_on_request(gateway, releases, messages):
    gateway.start_up(f"dhcpv6.release_on_stop = {releases}")
    gateway.stop()
    stored = json.loads(gateway.state_file.read_text())["lease"]["delegations"]
    assert [each["prefix"] for each in stored] == ([] if releases == "true" else [DELEGATION])
    gateway.start_up()
    assert gateway.provider.dhcpv6_seen == messages
    assert gateway.provider.duids_seen == {"00:03:00:01:02:00:00:00:00:02"}


def test_a_silent_server_does_not_hold_up_the_stop(gateway):
    gateway.start_up("dhcpv6.release_on_stop = true")
    gateway.provider.delegation = None
    gateway.stop()
    assert gateway.provider.dhcpv6_seen == [SOLICIT, REQUEST, RELEASE, RELEASE]


def test_what_cannot_be_removed_keeps_its_filter(gateway, kernel):
    gateway.start_up()
    kernel.refuses.add("remove address 2001:db8:aa00::1/64")
    with pytest.raises(ClatError, match=r"not everything was removed .*; run `clat cleanup`"):
        gateway.stop()
    assert (gateway.addresses, gateway.routes, list(kernel.tables)) == (
        ["2001:db8:aa00::1/64 dev lan"],
        [],
        ["inet clat"],
    )
    assert [path.name for path in gateway.runtime_dir.iterdir()] == ["journal.json"]


def test_a_service_that_cannot_close_does_not_keep_the_rest(gateway, kernel, monkeypatch):
    async def fail(_):
        raise ClatError("no luck")

    before = kernel.contents()
    gateway.start_up()
    monkeypatch.setattr(LanService, "close", fail)
    gateway.stop()
    assert kernel.contents() == before
    assert "warning: the lan service: no luck\n" in gateway.log


def test_a_stop_sees_a_container_that_no_round_has_seen_yet(gateway, kernel, monkeypatch):
    gateway.start_up()
    monkeypatch.setattr(kernel, "announce", lambda *_: None)
    kernel.add_link("docker0", kind="bridge")
    kernel.addresses.append(address("docker0", "fd00:d0c::1/64"))
    gateway.stop()
    assert (kernel.sysctl("ipv6/conf/all/forwarding"), kernel.sysctl("ipv4/ip_forward")) == (1, 0)


def test_a_reload_may_name_an_interface_that_no_round_has_seen_yet(gateway, kernel, monkeypatch):
    gateway.start_up()
    monkeypatch.setattr(kernel, "announce", lambda *_: None)
    kernel.add_link("new")
    gateway.config_file.write_text('wan = "wan"\nlan = ["lan", "new"]\ndns.enabled = false')
    gateway.ask("reload")
    assert gateway.status().lan == ("lan", "new")
