"""Dataclasses of arrays to plain JSON values and back, exactly. Reading one never runs code."""

import base64
import dataclasses
import types
import typing
from typing import Any

import numpy as np


def to_plain(value: Any, compact: bool = False) -> Any:
    """Dicts, lists and numbers. With `compact`, arrays become base64, which is quicker and not for reading."""
    if dataclasses.is_dataclass(value):
        value = {spec.name: getattr(value, spec.name) for spec in dataclasses.fields(value)}
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {key: to_plain(item, compact) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [to_plain(item, compact) for item in value]
    if isinstance(value, np.ndarray) and compact:
        return {"shape": value.shape, "float64": base64.b64encode(value.astype("<f8").tobytes()).decode()}
    return value.tolist() if isinstance(value, (np.ndarray, np.generic)) else value


def from_plain(kind: Any, plain: Any) -> Any:
    """The inverse of `to_plain`, guided by the type `kind`. Arrays are float64."""
    origin, inner = typing.get_origin(kind), typing.get_args(kind)
    if origin in (typing.Union, types.UnionType):
        if plain is None:
            return None
        options = [option for option in inner if option is not type(None)]
        matching = [
            option for option in options if len(options) == 1 or set(typing.get_type_hints(option)) == set(plain)
        ]
        return from_plain(matching[0], plain)
    if origin in (list, tuple):
        return origin(from_plain(inner[0], item) for item in plain)
    if origin is dict:
        return {key: from_plain(inner[1], item) for key, item in plain.items()}
    if kind in (np.ndarray, Any):
        if isinstance(plain, dict):
            return np.frombuffer(base64.b64decode(plain["float64"]), "<f8").reshape(plain["shape"]).copy()
        return np.array(plain, float)
    if kind in (int, float, str, bool):
        return kind(plain)
    hints = typing.get_type_hints(kind)
    return kind(**{name: from_plain(hints[name], item) for name, item in plain.items()})
