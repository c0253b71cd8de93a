"""Demonstrations. Each builds a network, tells what happens in it, and raises a ClatError if that is wrong."""

from collections.abc import Callable

from clat.lab.network import Lab
from clat.lab.scenarios import home

SCENARIOS: dict[str, Callable[[Lab], None]] = {
    "static": home.static,
}
DEFAULT = "static"
