"""Runs the user's command on each change of state: one at a time, in order, and without our capabilities."""

import asyncio
import logging
import os
import signal
import subprocess
import threading
from contextlib import suppress
from queue import Full, Queue

from clat.kernel.privileges import shed_capabilities

MAX_WAITING = 16
TIME_LIMIT = 30
log = logging.getLogger(__name__)


class Hook:
    def __init__(self) -> None:
        self._calls: Queue[tuple[tuple[str, ...], dict[str, str]]] = Queue(MAX_WAITING)
        self._worker: threading.Thread | None = None

    def call(self, command: tuple[str, ...], variables: dict[str, str]) -> None:
        if not self._worker:
            self._worker = threading.Thread(target=self._work, name="hook", daemon=True)
            self._worker.start()
        try:
            self._calls.put_nowait((command, variables))
        except Full:
            log.warning("the hook is %d calls behind, and misses this one", MAX_WAITING)

    async def finish(self, timeout: float) -> None:
        """Waits for the calls that have not run yet."""
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while self._calls.unfinished_tasks:
                    await asyncio.sleep(0.02)

    def _work(self) -> None:
        shed_capabilities()  # Capabilities belong to threads, which is why the hook has one of its own.
        while True:
            command, variables = self._calls.get()
            if failure := _run(command, variables):
                log.warning("the hook %s failed: %s", command[0], failure)
            self._calls.task_done()


def _run(command: tuple[str, ...], variables: dict[str, str]) -> str | None:
    """Returns why the command failed, if it did."""
    try:
        child = subprocess.Popen(command, env=os.environ | variables, stdin=subprocess.DEVNULL, start_new_session=True)
    except OSError as error:
        return error.strerror
    try:
        return f"exit status {child.returncode}" if child.wait(TIME_LIMIT) else None
    except subprocess.TimeoutExpired:
        os.killpg(child.pid, signal.SIGKILL)
        child.wait()
        return f"it took more than {TIME_LIMIT} s"
