"""Child processes, which never block the event loop."""

import asyncio
import os
import shutil
from contextlib import suppress
from subprocess import PIPE

from clat.errors import ClatError


def find_program(name: str) -> str | None:
    return shutil.which(name, path=os.environ.get("PATH", os.defpath) + ":/usr/sbin:/sbin")


async def run_program(name: str, *arguments: str, stdin: str = "", timeout: float = 10) -> str:
    path = find_program(name)
    if not path:
        raise ClatError(f"the program {name} is missing; install it")
    child = await asyncio.create_subprocess_exec(path, *arguments, stdin=PIPE, stdout=PIPE, stderr=PIPE)
    try:
        output, errors = await asyncio.wait_for(child.communicate(stdin.encode()), timeout)
    except TimeoutError:
        raise ClatError(f"{name} did not finish within {timeout:g} s") from None
    finally:
        if child.returncode is None:
            with suppress(ProcessLookupError):
                child.kill()
            await child.wait()
    if child.returncode:
        lines = errors.decode(errors="replace").strip().splitlines() or [f"exit status {child.returncode}"]
        raise ClatError(f"{name} failed: {' '.join(line.strip() for line in lines[:2]):.300}")
    return output.decode(errors="replace")
