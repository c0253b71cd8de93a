"""Dataclasses to JSON and back, checked against their annotations."""

from dataclasses import fields, is_dataclass
from types import NoneType, UnionType
from typing import Any, get_args, get_origin

from clat.model.stored import stored_name


def encode(value: Any) -> Any:
    if is_dataclass(value):
        return {stored_name(field): encode(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, dict):
        return {key: encode(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [encode(item) for item in value]
    if isinstance(value, bytes):
        return value.hex()
    return value if isinstance(value, str | int | float | None) else str(value)


def decode(shape: Any, value: Any) -> Any:
    """Raises ValueError or TypeError. Missing fields take their defaults, so a later release may add some."""
    origin, parts = get_origin(shape), get_args(shape)
    if origin is UnionType:
        for part in parts[:-1]:
            try:
                return decode(part, value)
            except (ValueError, TypeError):
                continue
        return decode(parts[-1], value)
    if is_dataclass(shape) and isinstance(shape, type):
        given = _typed(value, dict)
        present = [field for field in fields(shape) if stored_name(field) in given]
        return shape(**{field.name: decode(field.type, given[stored_name(field)]) for field in present})
    if origin is dict:
        return {key: decode(parts[1], item) for key, item in _typed(value, dict).items()}
    if origin is tuple:
        return tuple(decode(parts[0], item) for item in _typed(value, list))
    if shape is float:
        return float(_typed(value, int | float))
    if shape in (str, int, bool, NoneType):
        return _typed(value, shape)
    return (bytes.fromhex if shape is bytes else shape)(_typed(value, str))


def _typed(value: Any, shape: Any) -> Any:
    if not isinstance(value, shape):
        raise TypeError(f"unexpected {type(value).__name__}")
    return value
