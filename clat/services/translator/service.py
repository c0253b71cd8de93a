"""The translator service. All its work is in the kernel and the data path, so it runs nothing of its own."""

from clat.control.status import Status
from clat.model.names import Step
from clat.model.problem import Severity
from clat.services.base import Service
from clat.services.translator.plan import TranslatorPlan, plan_translator


class TranslatorService(Service[TranslatorPlan]):
    name = "translator"
    step = Step.TRANSLATOR
    severity = Severity.ERROR
    plan = staticmethod(plan_translator)

    def status(self, plan: TranslatorPlan, status: Status) -> None:
        status.ipv4_mtu = plan.ipv4_mtu
