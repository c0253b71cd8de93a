"""Earlier releases of clat, taken from this repository's history, for the tests of an upgrade.

A test module gets the fixtures with `pytest_plugins = ["tests.releases"]`. A test that uses one of them runs once for
each entry of RELEASES.
"""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import pytest

# The commit of every release that users may upgrade from. Add a line after each release.
RELEASES = [
    "7d559e4a8c84d3c5265abd114b155c0866793957",  # 1.0.0
]

_REPOSITORY = Path(__file__).parent.parent

# This script stands in the release's folder and runs its `clat` command. The current code must not take the release's
# place, and it could do so in two ways. `python -I` keeps the current directory and PYTHONPATH off sys.path. The script
# removes the import hook of the editable install, which would supply any module that the release lacks.
_LAUNCHER = """\
import sys
from importlib.machinery import BuiltinImporter, FrozenImporter, PathFinder
from pathlib import Path

sys.meta_path[:] = BuiltinImporter, FrozenImporter, PathFinder
sys.path.insert(0, str(Path(__file__).parent))

import clat, dnsproxy
from clat.cli import main

print("packages:", *clat.__path__, *dnsproxy.__path__, file=sys.stderr, flush=True)
sys.exit(main())
"""


@dataclass(frozen=True)
class Release:
    """The source tree of one release."""

    folder: Path

    @property
    def program(self) -> tuple[str, ...]:
        """The words that run this release's `clat` command."""
        return sys.executable, "-I", str(self.folder / "launch.py")

    def runs_in(self, stderr: str) -> int:
        """Counts the processes that wrote to `stderr` and had imported their packages from this release."""
        return stderr.splitlines().count(f"packages: {self.folder / 'clat'} {self.folder / 'dnsproxy'}")


@pytest.fixture(scope="session", params=RELEASES, ids=lambda commit: commit[:7])
def release(request: pytest.FixtureRequest) -> Iterator[Release]:
    """A release without its eBPF objects. Each pytest-xdist worker unpacks a copy of its own."""
    archive = subprocess.run(["git", "-C", _REPOSITORY, "archive", request.param], capture_output=True, check=False)
    if archive.returncode:
        pytest.fail(
            f"The upgrade tests need the released commit {request.param[:7]}. Run them in a full git clone "
            f"(`git fetch --unshallow` completes a shallow one). git said: {archive.stderr.decode().strip()}",
            pytrace=False,
        )
    # Only their owner may enter pytest's temporary folders, but the agent reads its files after it has given up root.
    with tempfile.TemporaryDirectory(prefix="clat-release-") as name:
        folder = Path(name)
        subprocess.run(["tar", "--extract", "--directory", folder], input=archive.stdout, check=True)
        (folder / "launch.py").write_text(_LAUNCHER)
        subprocess.run(["chmod", "-R", "a+rX", folder], check=True)
        yield Release(folder)


@pytest.fixture(scope="session")
def built_release(release: Release) -> Release:
    """A release with the eBPF objects that its own build script compiles from its own C source."""
    subprocess.run([sys.executable, "-I", release.folder / "packaging/build_ebpf.py"], umask=0o022, check=True)
    return release
