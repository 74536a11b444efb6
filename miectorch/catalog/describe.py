"""A catalogue in words: what was read, what was chosen, and how to change it."""

import numpy as np

from .catalog import Catalog, unit_of


def _origin(catalog: Catalog, name: str) -> str:
    columns = catalog.columns
    role = name.replace("color", catalog.features.color_name)
    stem = role.removesuffix("_error")
    if name.startswith("color") and all(band in columns for band in catalog.features.color):
        return " and ".join(_origin(catalog, name.replace("color", band)) for band in catalog.features.color)
    for candidate in (role, f"{stem}_flux_over_error", f"{stem}_flux_error"):
        if candidate in columns:
            return columns[candidate].strip()
    parts = {"ra": "ra_h", "dec": "dec_d", "pmra": "pml", "pmdec": "pmb", "pmra_pmdec_corr": "pml"}
    if parts.get(stem) in columns:
        return f"(from {columns[parts[stem]].strip()} and others)"
    if name in ("id", "parallax_offset_applied"):
        return "(row number)" if name == "id" else "(subtracted)"
    return (
        "(assumed)"
        if name.endswith("_error")
        else "(the map)"
        if catalog.config.extinction_map and name == "av_max"
        else "(as given)"
    )


def describe_choices(catalog: Catalog, rows: int | None = None) -> str:
    """The columns and features that a fit uses, and what was assumed. `rows` counts all shares."""
    features = catalog.features
    used = [
        name
        for name in (
            "id",
            "ra",
            "dec",
            "sky_x",
            "sky_y",
            *features.astrometry,
            "radial_velocity",
            *features.photometry,
            "av_min",
            "av_max",
        )
        if name in catalog.data
    ]
    lines = [
        f"Read {rows or len(catalog):,} rows. Columns (change with --column ROLE=NAME): "
        + ", ".join(f"{name}={_origin(catalog, name)}" for name in used)
        + "."
    ]
    if features.color:
        lines.append(f"Colour {features.color_name} (--color), bands {','.join(features.bands)} (--bands).")
    if "parallax" in features.astrometry:
        lines.append("The parallax is modelled (--no-parallax).")
    return "\n".join([*lines, *catalog.notes])


def describe_columns(catalog: Catalog) -> str:
    """A table of every role: its column, its range and the share that is missing; then the columns left out."""
    rows = [("role", "column", "min", "max", "unit", "missing")]
    for name, values in catalog.data.items():
        if name == "gaia_corrections_applied":
            continue
        if name == "id":
            rows.append((name, _origin(catalog, name), "", "", "", ""))
            continue
        seen = values[np.isfinite(values)]
        low, high = (f"{pick(seen):.5g}" if len(seen) else "" for pick in (np.min, np.max))
        origin = _origin(catalog, name)
        rows.append((name, origin, low, high, unit_of(name) or "", f"{1 - len(seen) / max(len(values), 1):.1%}"))
    widths = [max(map(len, column)) for column in zip(*rows)]
    lines = ["  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip() for row in rows]
    left_out = [f"  {name.strip()}: {reason}." for name, reason in catalog.left_out.items()]
    return "\n".join(lines + (["", "Left out:"] if left_out else []) + left_out)
