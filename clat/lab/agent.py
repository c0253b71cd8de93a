"""Runs `clat run` on a lab host, and talks to it."""

import signal
import sys
from subprocess import CompletedProcess, run

from clat.control.client import Message, ask
from clat.errors import ClatError
from clat.lab.network import Host, wait_for

CLAT = sys.executable, "-m", "clat"


class LabAgent:
    """Starts the agent at once. `program` is the command that stands for `clat`, and may be changed between starts."""

    def __init__(self, host: Host, *flags: str, config: str = "", program: tuple[str, ...] = CLAT) -> None:
        self.host, self._flags, self.program = host, flags, program
        self.runtime_dir, self.state_dir = host.folder / "run", host.folder / "state"
        self.config_file = host.write("clat.toml", config)
        self.start()

    def start(self) -> None:
        paths = "--config", self.config_file, "--runtime-dir", self.runtime_dir, "--state-dir", self.state_dir
        self.process = self.host.start(*self.program, "run", *paths, *self._flags, log="clat")

    def stop(self, number: int = signal.SIGTERM) -> int:
        self.process.send_signal(number)
        return self.process.wait(20)

    @property
    def log(self) -> str:
        return (self.host.folder / "clat.log").read_text()

    def clat(self, command: str, *arguments: str) -> CompletedProcess[str]:
        words = self.host.command(*self.program, command, "--runtime-dir", self.runtime_dir, *arguments)
        return run(words, capture_output=True, text=True, timeout=60, check=False)

    def status(self) -> Message:
        return ask(str(self.runtime_dir), "status")

    def wait_for(self, state: str = "up", timeout: float = 20, **fields: object) -> Message:
        """Waits until the status has this state and these values of `fields`, and returns that status."""

        def reached() -> Message | None:
            if self.process.poll() is not None:
                raise ChildProcessError
            try:
                status = self.status()
            except ClatError:
                return None
            return status if status | fields | {"state": state} == status else None

        try:
            return wait_for(reached, state, timeout)
        except (ClatError, ChildProcessError):
            raise ClatError(f"the agent did not become {state} {fields or ''}; it said: {self.log[-800:]}") from None
