"""An `nft` for the agent that can be made to fail or to hang."""

import os

from clat.lab.agent import CLAT
from clat.lab.network import Host, program


class BrokenNft:
    """It works as usual until it is told otherwise. Give the agent `program`, so that it finds this one first."""

    def __init__(self, host: Host) -> None:
        folder = host.folder / "broken-nft"
        folder.mkdir()
        self._fails, self._hangs = folder / "fails", folder / "hangs"
        lines = (
            "#!/bin/sh",
            f"while [ -e {self._hangs} ]; do sleep 0.02; done",
            f'[ ! -e {self._fails} ] || {{ echo "out of order" >&2; exit 1; }}',
            f'exec {program("nft")} "$@"',
        )
        host.write("broken-nft/nft", "\n".join(lines) + "\n").chmod(0o755)
        self.program = "env", f"PATH={folder}:{os.environ['PATH']}", *CLAT

    def fail(self) -> None:
        self._fails.touch()

    def hang(self) -> None:
        self._hangs.touch()

    def mend(self) -> None:
        self._fails.unlink(missing_ok=True)
        self._hangs.unlink(missing_ok=True)
