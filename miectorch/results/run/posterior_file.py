"""Writes posterior.nc: NetCDF-4 in ArviZ's layout."""

import io
from pathlib import Path

import h5netcdf
import h5py
import numpy as np

from .. import Fit

_AXES = {  # of the parameters; any other's are numbered
    "membership_weights": ("population",),
    "prior_effects": ("effect",),
    "astrometry_mean": ("axis",),
    "astrometry_weights": ("component",),
    "astrometry_sigmas": ("component", "axis"),
    "astrometry_correlations": ("component", "axis_pair"),
    "class_weights": ("class",),
    **dict.fromkeys(("color_weights", "color_means", "color_sigmas"), ("color_component",)),
    "coefficients": ("band", "coefficient"),
    "dispersion": ("feature",),
    **dict.fromkeys(("shared_scatter", "av_scatter"), ("scatter",)),
    "av_shares": ("av_range",),
}


def population_suffix(number: int) -> str:
    """Of a population's files and groups. The first has none."""
    return f"_{number}" if number > 1 else ""


def _write_group(
    group: h5netcdf.Group, arrays: dict[str, np.ndarray], methods: dict[str, str], labels: dict[str, tuple[str, ...]]
) -> None:
    sizes: dict[str, int] = {}
    for name, values in arrays.items():
        numbered = (f"{name}_dim_{index}" for index in range(values.ndim - 2))
        axes = ("chain", "draw", *_AXES.get(name.removeprefix("binary_"), numbered))
        for axis, size in zip(axes, values.shape, strict=True):
            if axis not in sizes:
                sizes[axis] = group.dimensions[axis] = size
                ticks = np.array(labels[axis][:size], h5py.string_dtype()) if axis in labels else np.arange(size)
                group.create_variable(axis, (axis,), data=ticks)
        is_bool = values.dtype == bool
        variable = group.create_variable(name, axes, data=values.astype(np.int8) if is_bool else values)
        if is_bool:
            variable.attrs["dtype"] = "bool"
        if name in methods:
            variable.attrs["method"] = methods[name]


def write_posterior(result: Fit, path: Path) -> None:
    """Each population's draws and sampler statistics."""
    features = result.model.features
    labels = {
        "population": ("field", "cluster"),
        "class": ("single", "binary", "off_sequence"),
        "axis": features.astrometry,
        "band": features.bands,
        "feature": features.photometry,
        "av_range": ("within", "beyond"),
    }
    content = io.BytesIO()  # HDF5 crashes the process when a disk fills up under it
    with h5netcdf.File(content, "w") as file:
        for number, each in enumerate(result.populations, 1):
            for name, arrays in (("posterior", each.posterior), ("sample_stats", each.sample_stats)):
                if arrays:
                    group = file.create_group(name + population_suffix(number))
                    group.attrs.update({"inference_library": "miectorch", "method": result.config.method})
                    _write_group(group, arrays, each.methods, labels)
    path.write_bytes(content.getbuffer())
