"""Converts and checks a setting by its type annotation."""

import difflib
import math
import numbers
import os
import types
import typing
from collections.abc import Callable, Mapping
from typing import Any, Literal

from ..errors import InputError


def suggestion(name: str, known: typing.Iterable[str]) -> str:
    """' Did you mean ...?' with the nearest of `known`, or nothing."""
    folded = {each.lower(): each for each in known}
    nearest = difflib.get_close_matches(name.lower(), folded, n=1, cutoff=0.5)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""


def alternatives(kind: Any) -> list[Any]:
    """The members of a union type, without None."""
    members = typing.get_args(kind) if typing.get_origin(kind) in (typing.Union, types.UnionType) else (kind,)
    return [member for member in members if member is not type(None)]


def describe(kind: Any) -> str:
    """A setting's type in words."""
    words = {bool: "true or false", int: "a whole number", float: "a number", str: "text", Callable: "a function"}
    parts: list[str] = []
    for member in alternatives(kind):
        origin = typing.get_origin(member)
        inner = typing.get_args(member)
        if origin is Literal:
            parts += inner
        elif origin is tuple:
            parts.append(f"{'a list' if inner[-1] is ... else 'a pair'}, each {words.get(inner[0], 'such a pair')}")
        else:
            parts.append(f"a table of names, each with {words[inner[1]]}" if origin is dict else words[member])
    return " or ".join(parts)


def convert(value: Any, kind: Any) -> Any:
    """`value` as `kind`. Raises a ValueError or TypeError if it is not one."""
    origin, inner = typing.get_origin(kind), typing.get_args(kind)
    if origin in (typing.Union, types.UnionType):
        for member in inner:
            try:
                return convert(value, member)
            except (TypeError, ValueError):
                continue
    elif origin is tuple:
        items = [item.strip() for item in value.split(",") if item.strip()] if isinstance(value, str) else list(value)
        if inner[-1] is ... or len(items) == len(inner):
            return tuple(convert(item, inner[0]) for item in items)
    elif origin is dict:
        if isinstance(value, Mapping):
            return {str(key): convert(item, inner[1]) for key, item in value.items()}
    elif origin is Literal:
        if value in inner:
            return value
    elif kind in (int, float):
        numeric = isinstance(value, (str, numbers.Real)) and not isinstance(value, bool)
        if numeric and math.isfinite(float(value)) and (kind is float or float(value).is_integer()):
            return kind(value)
    elif kind is str and isinstance(value, os.PathLike):
        return os.fspath(value)
    elif isinstance(value, kind):
        return str(value) if kind is str else value
    raise ValueError


def _numbers_in(value: Any) -> list[float]:
    if isinstance(value, (dict, tuple, list)):
        items = value.values() if isinstance(value, dict) else value
        return [number for item in items for number in _numbers_in(item)]
    return [value] if isinstance(value, numbers.Real) and not isinstance(value, bool) else []  # type: ignore[list-item]


def describe_range(limits: tuple[float, float]) -> str:
    """Such as 'from 0.001 to 10,000'."""
    low, high = (f"{int(each):,}" if abs(each) < 1e10 and each == int(each) else f"{each:.2g}" for each in limits)
    return f"from {low} to {high}"


def check_range(name: str, value: Any, limits: tuple[float, float] | None) -> None:
    """Raises an InputError if a number, or one in a dict or a list, lies outside the `limits`."""
    for number in _numbers_in(value):
        if limits and not limits[0] <= number <= limits[1]:
            bound = f"at least {limits[0]:g}" if number < limits[0] else f"at most {limits[1]:g}"
            raise InputError(f"{name} must be {bound}, not {number}. Its range is {describe_range(limits)}.")


def changes(before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """Each input that differs, in words. A file is given as {"sha256": ...}."""
    found = []
    for name in dict.fromkeys([*before, *now]):
        values = before.get(name), now.get(name)
        if values[0] != values[1]:
            old, new = ("given" if _is_file(each) else "not given" if each is None else each for each in values)
            found.append(name if all(map(_is_file, values)) else f"{name} ({old} before, {new} now)")
    return found


def _is_file(described: Any) -> bool:
    return isinstance(described, dict) and list(described) == ["sha256"]
