"""What on this machine may stand in the way."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from clat.doctor.rules import passes
from clat.doctor.survey import Survey
from clat.errors import ClatError
from clat.kernel import sysctl
from clat.kernel.programs import run_program
from clat.kernel.ruleset import FILTER_TABLE


class Filter(NamedTuple):
    table: str
    text: str

    @property
    def checks_reverse_path(self) -> bool:
        return "fib saddr" in self.text or "rpfilter" in self.text

    def blocks_forwarded_ipv4(self, survey: Survey, lan: str) -> bool:
        """Where its rules are beyond us, a closed chain that never names the LAN or the device is taken to."""
        if not self.table.startswith(("ip ", "inet ")):
            return False
        if (is_passed := passes(self.text, lan, survey.config.device)) is not None:
            return not is_passed
        names = [f'"{survey.config.device}"', f'"{lan}"', *(str(each.network) for each in survey.kernel.ipv4_on(lan))]
        return bool(re.search(r"hook forward .*policy drop", self.text)) and not any(n in self.text for n in names)


async def foreign_filters() -> list[Filter]:
    """Other people's tables that can drop."""
    found = []
    with suppress(ClatError):
        listing = await run_program("nft", "--terse", "list", "ruleset", timeout=3)
        found += [
            Filter(*each) for each in re.findall(r"^table (\S+ \S+) \{(.*?)^\}", listing, re.MULTILINE | re.DOTALL)
        ]
    for program in "iptables-legacy-save", "ip6tables-legacy-save":
        with suppress(ClatError):
            found.append(Filter(program.removesuffix("-save"), await run_program(program, timeout=1)))
    return [
        each
        for each in found
        if each.table != FILTER_TABLE and re.search(r"\b(drop|reject)\b", each.text, re.IGNORECASE)
    ]


def wrong_sysctls(survey: Survey) -> Iterator[str]:
    needed = {"ipv6/conf/all/forwarding": 1} | ({"ipv4/ip_forward": 1} if survey.config.lan else {})
    for name, value in needed.items():
        if sysctl.read(name) != value:
            yield f"net.{name.replace('/', '.')} is not {value}"
