"""Turns dataclasses into JSON's values and back, and checks them against their annotations on the way in."""

import math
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
    return value if isinstance(value, int | float | None) else str(value)


def decode(shape: Any, value: Any) -> Any:
    """Raises ValueError or TypeError. Missing fields take their defaults, so a later release may add some."""
    origin, parts = get_origin(shape), get_args(shape)
    if origin is UnionType:
        return _decode_first_that_fits(parts, value)
    if is_dataclass(shape) and isinstance(shape, type):
        given = _typed(value, dict)
        present = [field for field in fields(shape) if stored_name(field) in given]
        return shape(**{field.name: decode(field.type, given[stored_name(field)]) for field in present})
    if origin is dict:
        return {key: decode(parts[1], item) for key, item in _typed(value, dict).items()}
    if origin is tuple:
        return tuple(decode(parts[0], item) for item in _typed(value, list))
    if shape is float:
        if not math.isfinite(_typed(value, int | float)):
            raise ValueError(f"unexpected {value}")
        return float(value)
    if shape in (str, int, bool, NoneType):
        return _typed(value, shape)
    if shape is bytes:
        return bytes.fromhex(_typed(value, str))
    return shape(_typed(value, str))  # Addresses, prefixes and enums are all made from their text.


def _decode_first_that_fits(shapes: tuple[Any, ...], value: Any) -> Any:
    for shape in shapes[:-1]:
        try:
            return decode(shape, value)
        except (ValueError, TypeError):
            continue
    return decode(shapes[-1], value)


def _typed(value: Any, shape: Any) -> Any:
    if not isinstance(value, shape):
        raise TypeError(f"unexpected {type(value).__name__}")
    return value
