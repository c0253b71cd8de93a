"""Puts the agent's values into words for `--log-level debug`."""

import logging
from dataclasses import fields, is_dataclass
from enum import Enum

MAX_ITEMS = 16  # A table of mappings may hold half a million.


def brief(value: object) -> str:
    """Works like repr, but leaves out the fields that have their default or are hidden, and cuts long lists short."""
    if isinstance(value, Enum):
        return value.name.lower()
    if isinstance(value, bytes):
        return value.hex(":")
    if isinstance(value, float):
        return f"{value:.1f}"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {brief(item)}" for key, item in value.items()) + "}"
    if type(value).__str__ is not object.__str__:
        return str(value)
    if is_dataclass(value):
        shown = [field.name for field in fields(value) if field.repr and getattr(value, field.name) != field.default]
        return f"{type(value).__name__}({', '.join(f'{name}={brief(getattr(value, name))}' for name in shown)})"
    if isinstance(value, tuple) and (names := getattr(value, "_fields", None)):
        return f"({', '.join(f'{name}={brief(item)}' for name, item in zip(names, value, strict=True))})"
    if isinstance(value, tuple | list):
        more = f", and {len(value) - MAX_ITEMS} more" if len(value) > MAX_ITEMS else ""
        return f"[{', '.join(map(brief, value[:MAX_ITEMS]))}{more}]"
    return str(value)


def log_changes(log: logging.Logger, name: str, old: object, new: object) -> None:
    """Logs what differs between two values, with one line for each field of a dataclass that has changed."""
    if not log.isEnabledFor(logging.DEBUG) or old == new:
        return
    if not is_dataclass(new):
        log.debug("%s = %s", name, brief(new))
        return
    for field in fields(new):
        earlier = getattr(old, field.name, field.default)
        if field.repr:
            log_changes(log, f"{name}.{field.name}", earlier, getattr(new, field.name))
