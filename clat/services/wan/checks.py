"""Runs duplicate address detection and probes as the Plan asks, and keeps their outcomes."""

from dataclasses import replace
from ipaddress import IPv6Network

from clat.kernel.system import now
from clat.model.learned import FOREVER, Learned, ProbeResult, TimedPrefix, alive
from clat.model.plan import Claim, Interface, Plan, Probe
from clat.services.drivers import Driver, Drivers, Reports
from clat.services.machine import StateMachine
from clat.services.sockets import join_group, packet_listener, packet_sender
from clat.services.wan.dad import DuplicateAddressDetection, solicited_node
from clat.services.wan.probe import Prober

MAX_KEPT = 4  # conflicts, and verdicts
CONFLICT_LIFETIME = 10  # after that the address is tried again, unless another has been claimed
FIRST_REVIEW, LONGEST_REVIEW = 4, 120


class Checks:
    def __init__(self, reports: Reports) -> None:
        self._reports = reports
        self.drivers = Drivers()
        self._detections: list[DuplicateAddressDetection] = []
        self._probers: dict[str, Prober] = {}

    def apply(self, plan: Plan) -> None:
        self.drivers.run("claim", plan.claim.port if plan.claim else None, plan.claim, self._detect)
        probes = {f"probe {probe.candidate}": probe for probe in plan.probes}
        for name in self._probers.keys() - probes.keys():
            self.drivers.stop(name)
            del self._probers[name]
        for name, probe in probes.items():
            self.drivers.run(name, plan.uplink, probe, self._probe)

    def _driver(self, machine: StateMachine, port: Interface) -> Driver:
        driver = Driver("neighbours", machine, port, self._reports, packet_sender(port))
        driver.listen(packet_listener(port), machine.receive)
        return driver

    def _detect(self, port: Interface, claim: Claim) -> Driver:
        self._detections = [DuplicateAddressDetection(claim.address, now())]
        driver = self._driver(self._detections[0], port)
        driver.listen(join_group(port, solicited_node(claim.address)), lambda *_: None)
        return driver

    def _probe(self, port: Interface, probe: Probe) -> Driver:
        self._probers[f"probe {probe.candidate}"] = prober = Prober(probe, now())
        return self._driver(prober, port)

    def with_outcomes(self, learned: Learned) -> Learned:
        for detection in [each for each in self._detections if each.is_unique is not None]:
            self._detections.remove(detection)
            self.drivers.finish("claim")
            learned = _after_detection(learned, detection)
        for name, prober in list(self._probers.items()):
            if prober.is_blocked is not None and self.drivers.finish(name):
                learned = _after_probe(learned, prober)
        return learned


def _after_detection(learned: Learned, detection: DuplicateAddressDetection) -> Learned:
    conflicts = alive(learned.conflicts, now())
    if detection.is_unique:
        lasting = tuple(replace(grant, valid_until=FOREVER) for grant in conflicts)
        return replace(learned, claimed=detection.address, conflicts=lasting)
    conflicts = (TimedPrefix(IPv6Network(detection.address)), *conflicts)[:MAX_KEPT]
    return replace(
        learned,
        claimed=None,
        conflicts=tuple(replace(each, valid_until=now() + CONFLICT_LIFETIME) for each in conflicts),
    )


def _after_probe(learned: Learned, prober: Prober) -> Learned:
    address = prober.probe.candidate
    verdict = ProbeResult(address)
    failures = sum(each.failures for each in learned.probe_results if each.address == address)
    if prober.is_blocked or (failures and not prober.is_proven):  # silence lifts no block
        verdict = ProbeResult(address, failures + 1, now() + min(FIRST_REVIEW << min(failures, 9), LONGEST_REVIEW))
    return replace(
        learned,
        probe_results=(verdict, *(each for each in learned.probe_results if each.address != address))[:MAX_KEPT],
    )
