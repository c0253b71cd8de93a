"""How a scenario talks."""

from clat.errors import ClatError


def step(text: str, *details: str) -> None:
    print(f"\n* {text}", *(f"    {line}" for detail in details for line in detail.splitlines()), sep="\n", flush=True)


def expect(holds: object, claim: str) -> None:
    if not holds:
        raise ClatError(f"this should hold and does not: {claim}")
    print(f"    ok: {claim}", flush=True)
