from dataclasses import dataclass

import pytest
from hypothesis import HealthCheck, settings

from clat.cli import main
from tests.kernel.fake import FakeKernel

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, suppress_health_check=HealthCheck)
settings.load_profile("seeded")


@dataclass
class Result:
    status: int
    out: str
    err: str


@pytest.fixture
def clat(capsys, tmp_path):
    """Runs a command that needs no root, with the given configuration."""

    def run(command, *words, config=""):
        path = tmp_path / "clat.toml"
        path.write_bytes(config if isinstance(config, bytes) else config.encode())
        return Result(main([command, "--config", str(path), *map(str, words)]), *capsys.readouterr())

    return run


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    """A fake kernel in the real one's place, with the links wan and lan."""
    fake = FakeKernel(tmp_path / "sys")
    monkeypatch.setattr("clat.kernel.sysctl._ROOT", tmp_path / "sys")
    monkeypatch.setattr("clat.kernel.reconciler.Netlink", lambda: fake)
    monkeypatch.setattr("clat.kernel.nftables.run_program", fake.run_program)
    for name in "wan", "lan":
        fake.add_link(name)
    return fake
