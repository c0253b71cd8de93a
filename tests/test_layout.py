"""Imports point down the list of docs/architecture.md, never up."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
IMPURE = ["__main__", "cli", "lab", "doctor", "yada", "agent", "platforms", "control", "store", "datapath", "linux"]
PURE = ["plan", "protocols", "config", "model", "xlat", "errors", "__init__"]
LAYERS = IMPURE + PURE
SOURCES = sorted(path.relative_to(ROOT) for package in ("clat", "dnsproxy") for path in (ROOT / package).rglob("*.py"))


def imports(path):
    for node in ast.walk(ast.parse((ROOT / path).read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def layer(path):
    return path.parts[1].removesuffix(".py") if path.parts[0] == "clat" else None


def importers(*names):
    return {path for path in SOURCES if any(parts[0] in names for parts in imports(path))}


def test_imports_point_down():
    upward = [
        (str(path), parts[1])
        for path in SOURCES
        for parts in imports(path)
        if layer(path) and parts[0] == "clat" and parts[1] in LAYERS[: LAYERS.index(layer(path))]
    ]
    assert upward == []


def test_pure_layers_have_no_socket_and_no_clock():
    assert [path for path in importers("socket", "time", "asyncio", "subprocess") if layer(path) in PURE] == []


@pytest.mark.parametrize(("library", "owner"), [("pyroute2", "clat/kernel/"), ("clat", "clat/")])
def test_who_imports(library, owner):
    users = importers(library)
    assert users
    assert [path for path in users if not str(path).startswith(owner)] == []


def test_the_home_gateway_imports_no_other_role():
    script = "import sys, clat.cli.run, clat.roles.gateway; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "clat.agent.agent" in loaded
    assert [name for name in loaded if name.startswith(("clat.roles.yada", "clat.lab", "clat.roles.siit"))] == []
