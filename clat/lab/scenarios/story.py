"""Prints the steps of a scenario and checks their results."""

import time

from clat.errors import ClatError
from clat.lab.network import Host, wait_for
from clat.lab.traffic import fetch, ping


def step(text: str, *details: str) -> None:
    print(f"\n* {text}", *(f"    {line}" for detail in details for line in detail.splitlines()), sep="\n", flush=True)


def expect(holds: object, claim: str) -> None:
    if not holds:
        raise ClatError(f"this should hold and does not: {claim}")
    print(f"    ok: {claim}", flush=True)


def works(host: Host, target: str, what: str) -> None:
    began = time.monotonic()
    wait_for(lambda: ping(host, target, timeout=0.2), f"{what} on {host.name}")
    print(f"    ok: {host.name} has {what}, after {time.monotonic() - began:.1f} s", flush=True)


def fetched(host: Host, target: str) -> str:
    """Fetches a page, and returns the client address that the server saw."""
    wait_for(lambda: ping(host, target, timeout=0.3), f"an answer from {target}")
    step(f"{host.name} fetches a page from {target}", page := fetch(host, target))
    return page.removeprefix("Hello, ")
