"""A flag for each field of Config, and the way back."""

import argparse
import typing
from collections.abc import Iterable
from dataclasses import fields
from typing import Any

from .._support.settings import alternatives, describe_range
from ..config import GROUPS, Config, overlaid
from ..errors import InputError

_SINGULAR = {
    "columns": "column",
    "wavelengths": "wavelength",
    "extinction_ratios": "extinction-ratio",
    "magnitude_limits": "magnitude-limit",
}
_METAVARS: dict[str, Any] = {
    "color": "BLUE-RED", "bands": "A,B,...", "columns": "ROLE=NAME", "wavelengths": "BAND=ANGSTROM",
    "extinction_ratios": "BAND=RATIO", "av_max": "COLUMN|NUMBER", "av_min": "COLUMN|NUMBER", "extinction_map": "FILE",
    "members": "FILE", "center": ("PMRA", "PMDEC"), "knots": "C0,C1,...", "populations": "N|auto",
    "parallax_offset": "X|COLUMN", "table": "NAME|N", "map_column": "NAME", "isochrones": "GRID|PATH", "compare_isochrones": "GRID", "distance": "PC",
    "magnitude_limits": "BAND=X", "terms": "A,B,...", "target": '"RA DEC"|NAME',
}  # fmt: skip
NAMES = [spec.name for spec in fields(Config)]
GROUPED = {group: [spec.name for spec in fields(Config) if spec.metadata["group"] == group] for group in GROUPS}


def flag(name: str) -> str:
    """The flag of a setting; for one that is on by default, the flag that turns it off."""
    return "--" + ("no-" if getattr(Config, name, None) is True else "") + _SINGULAR.get(name, name.replace("_", "-"))


def add_settings(parser: argparse.ArgumentParser, title: str, names: Iterable[str]) -> None:
    """Adds the flags of the settings `names`. A flag that is not given leaves no attribute."""
    group = parser.add_argument_group(title)
    for spec in (spec for spec in fields(Config) if spec.name in names):
        kind = alternatives(spec.type)[0]
        text = spec.metadata["help"].replace("%", "%%")
        options: dict[str, Any] = {"metavar": _METAVARS.get(spec.name, "N" if kind is int else "X")}
        if kind is bool and spec.default is None:
            options = {"action": argparse.BooleanOptionalAction}
        elif kind is bool:
            options = {"action": "store_false" if spec.default else "store_true"}
            text = f"turn off this default: {text}" if spec.default else text
        elif typing.get_origin(kind) is typing.Literal:
            options = {"choices": typing.get_args(kind)}
        elif spec.name in _SINGULAR:
            options = options | {"action": "append"}
            text = f"{text}; repeat for several"
        elif spec.name == "compare_isochrones":
            options |= {"nargs": "+", "action": "extend"}
        elif spec.name == "center":
            options |= {"nargs": 2, "action": "append"}
        if spec.metadata["range"]:
            text += f"; {describe_range(spec.metadata['range'])}"
        if kind is not bool and isinstance(spec.default, (int, float, str)):
            text += f" (default: {spec.default})"
        group.add_argument(flag(spec.name), dest=spec.name, default=argparse.SUPPRESS, help=text, **options)


def given_settings(arguments: argparse.Namespace) -> dict[str, Any]:
    """The settings that were given as flags."""
    settings = {name: getattr(arguments, name) for name in NAMES if hasattr(arguments, name)}
    for name in set(_SINGULAR) & set(settings):
        malformed = [item for item in settings[name] if "=" not in item]
        if malformed:
            raise InputError(f"{flag(name)} takes {_METAVARS[name]}, not {malformed[0]!r}.")
        settings[name] = dict(item.split("=", 1) for item in settings[name])
    if len(settings.get("center", ())) == 1:
        settings["center"] = settings["center"][0]
    return settings


def config_from(arguments: argparse.Namespace) -> Config:
    """The --config file, if any, with the flags laid over it."""
    return overlaid(Config.from_toml(arguments.config) if arguments.config else Config(), given_settings(arguments))
