"""Writes posterior.nc: NetCDF-4 in ArviZ's layout.

It is written as the HDF5 that it is, since xarray and h5netcdf take ten times as long. A test holds it to what they write.
"""

import io
from pathlib import Path

import h5py
import numpy as np

from ..results import Fit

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
    group: h5py.Group,
    arrays: dict[str, np.ndarray],
    methods: dict[str, str],
    labels: dict[str, tuple[str, ...]],
    first_id: int,
) -> int:
    """NetCDF numbers the dimensions of all groups together. Returns the next free number."""
    scales: dict[str, tuple[h5py.Dataset, int]] = {}
    for name, values in arrays.items():
        numbered = (f"{name}_dim_{index}" for index in range(values.ndim - 2))
        axes = ("chain", "draw", *_AXES.get(name.removeprefix("binary_"), numbered))
        for axis, size in zip(axes, values.shape, strict=True):
            if axis not in scales:
                ticks = np.array(labels[axis][:size], h5py.string_dtype()) if axis in labels else np.arange(size)
                scale, number = scales[axis] = (
                    group.create_dataset(axis, data=ticks, track_order=True),
                    first_id + len(scales),
                )
                scale.make_scale(axis)
                scale.attrs.update(
                    {"_Netcdf4Dimid": np.int32(number), "_Netcdf4Coordinates": np.array([number], np.int32)}
                )
            if len(scales[axis][0]) != size:
                raise ValueError(f"{name} has {size} entries along {axis}, which has {len(scales[axis][0])}")
        variable = group.create_dataset(
            name, data=values.astype(np.int8) if values.dtype == bool else values, track_order=True
        )
        for place, axis in enumerate(axes):
            h5py.h5ds.attach_scale(variable.id, scales[axis][0].id, place)
        variable.attrs["_Netcdf4Coordinates"] = np.array([scales[axis][1] for axis in axes], np.int32)
        if values.dtype == bool:
            variable.attrs["dtype"] = "bool"
        if name in methods:
            variable.attrs["method"] = methods[name]
    return first_id + len(scales)


def write_posterior(result: Fit, path: Path) -> None:
    """Each population's draws and sampler statistics."""
    features, next_id = result.model.features, 0
    labels = {"population": ("field", "cluster"), "class": ("single", "binary", "off_sequence"), "axis": features.astrometry,
              "band": features.bands, "feature": features.photometry, "av_range": ("within", "beyond")}  # fmt: skip
    # In memory first: HDF5 crashes the process when the disk fills up under it.
    with h5py.File(content := io.BytesIO(), "w", track_order=True) as file:
        file.attrs["_NCProperties"] = np.bytes_(f"version=2,h5py={h5py.__version__},hdf5={h5py.version.hdf5_version}")
        for number, each in enumerate(result.populations, 1):
            for name, arrays in (("posterior", each.posterior), ("sample_stats", each.sample_stats)):
                if arrays:
                    group = file.create_group(name + population_suffix(number), track_order=True)
                    group.attrs.update({"inference_library": "miectorch", "method": result.config.method})
                    next_id = _write_group(group, arrays, each.methods, labels, next_id)
    path.write_bytes(content.getbuffer())
