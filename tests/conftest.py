import logging
from dataclasses import dataclass

import pytest
from hypothesis import HealthCheck, settings

from clat.cli import main
from tests.agent.simulation import Gateway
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
    fake.install(monkeypatch)
    for name in "wan", "lan":
        fake.add_link(name)
    return fake


@pytest.fixture
def own_log():
    """Lets a test set up logging as the command does, and puts the earlier settings back."""
    loggers = [logging.getLogger(name) for name in (None, "clat", "dnsproxy")]
    levels, handlers, raises = [each.level for each in loggers], logging.root.handlers[:], logging.raiseExceptions
    yield
    logging.root.handlers[:], logging.raiseExceptions = handlers, raises
    for logger, level in zip(loggers, levels, strict=True):
        logger.setLevel(level)


@pytest.fixture
def gateway(kernel, own_log, tmp_path, monkeypatch):
    """A simulated gateway whose agent has not started yet. An internal error fails the test unless it is expected."""
    simulated = Gateway(kernel, tmp_path, monkeypatch)
    yield simulated
    simulated.close()
