"""Lets us import pyroute2's netlink part alone. Its front page loads a database and much else: 6 MB on a router."""

import sys
from importlib.util import find_spec, module_from_spec


def skip_front_page(package: str) -> None:
    """The package's __init__ then runs only if someone asks it for a class."""
    if package in sys.modules or not (spec := find_spec(package)) or not (loader := spec.loader):
        return
    module = sys.modules[package] = module_from_spec(spec)

    def on_demand(name: str) -> object:
        if not name[0].isupper():  # a submodule, which the import system finds by itself
            raise AttributeError(name)
        del module.__dict__["__getattr__"]
        loader.exec_module(module)
        return getattr(module, name)

    module.__dict__["__getattr__"] = on_demand
