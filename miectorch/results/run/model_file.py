"""The schema of model.json. It is written out here, so that a class can change without a change to the file.

Every record names its `kind`. A key that a file lacks takes the class's default, so a new key needs no migration.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ...catalog.catalog import Features
from ...inference.stellar.membership import IsochroneMembership
from ...inference.stellar.model import StellarModel
from ...inference.structure.distances import Depth, SpaceDepth
from ...inference.structure.sky_profile import FittedSkyProfile
from ...inference.structure.space_profile import SpaceProfile
from ...inference.tails.odds import Tails
from ...kernels.interface import FieldParameters
from ...likelihood.field.density import Field
from ...likelihood.field.dust import FieldDust
from ...likelihood.field.mixture import Mixture
from ...likelihood.field.patches import Patches
from ...likelihood.field.places import Places
from ...likelihood.phase_space.frame import Frame
from ...likelihood.phase_space.motion import RadialVelocities, SpaceMotion
from ...likelihood.population.cells import Cells
from ...likelihood.population.clumps import Clumps
from ...likelihood.population.model import Model
from ...likelihood.population.structure import Structure
from ...likelihood.priors import blocks
from ...likelihood.priors.prior import GaussianPrior, Prior
from ...stars.allowances import IsochroneFamily
from ...stars.anchors import Anchors
from ...stars.kinds import Kind
from ...stars.several_ages import SeveralAges
from ...stars.templates import Family


@dataclass(frozen=True)
class StoredPopulation:
    """The first population's `model` is None here, and stands at the top of the file."""

    model: Model | None
    depth: Depth | SpaceDepth | None
    stars: StellarModel | None
    profile: FittedSkyProfile | SpaceProfile | None = None


@dataclass(frozen=True)
class StoredModel:
    """All of model.json. `source_columns` name those of sources.fits."""

    model: Model
    source_columns: tuple[str, ...]
    populations: tuple[StoredPopulation, ...]


class _Form(Protocol):
    """How one value is written as JSON, and read back."""

    def write(self, value: Any) -> Any: ...

    def read(self, plain: Any) -> Any: ...


@dataclass(frozen=True)
class _Scalar:
    convert: Callable[[Any], Any]

    def write(self, value: Any) -> Any:
        return self.convert(value)

    def read(self, plain: Any) -> Any:
        return self.convert(plain)


@dataclass(frozen=True)
class _Array:
    dtype: type

    def write(self, value: Any) -> Any:
        return np.asarray(value, self.dtype).tolist()

    def read(self, plain: Any) -> np.ndarray:
        return np.array(plain, self.dtype)


@dataclass(frozen=True)
class _Tuple:
    item: _Form

    def write(self, value: Any) -> list:
        return [self.item.write(each) for each in value]

    def read(self, plain: list) -> tuple:
        return tuple(self.item.read(each) for each in plain)


@dataclass(frozen=True)
class _Mapping:
    item: _Form

    def write(self, value: dict) -> dict:
        return {key: self.item.write(each) for key, each in value.items()}

    def read(self, plain: dict) -> dict:
        return {key: self.item.read(each) for key, each in plain.items()}


@dataclass(frozen=True)
class _Record:
    """One of the `SCHEMA`. Where only one kind can stand, that is the `usual` one, and a file need not name it."""

    usual: str | None = None

    def write(self, value: Any) -> dict[str, Any]:
        kind = next(kind for kind, (cls, _) in SCHEMA.items() if type(value) is cls)
        items = {key: (form, getattr(value, key)) for key, form in SCHEMA[kind][1].items()}
        return {"kind": kind} | {key: None if item is None else form.write(item) for key, (form, item) in items.items()}

    def read(self, plain: dict[str, Any]) -> Any:
        cls, forms = SCHEMA[plain.get("kind") or str(self.usual)]
        items = {key: item for key, item in plain.items() if key != "kind"}
        return cls(**{key: None if item is None else forms[key].read(item) for key, item in items.items()})


_NUMBER, _COUNT, _FLAG, _TEXT, _FLOATS = _Scalar(float), _Scalar(int), _Scalar(bool), _Scalar(str), _Array(float)


def _each(form: _Form, keys: str) -> dict[str, _Form]:
    return dict.fromkeys(keys.split(), form)


def _records(**kinds: str) -> dict[str, _Form]:
    return {key: _Record(kind) for key, kind in kinds.items()}


_FAMILY: dict[str, _Form] = {
    "bands": _Tuple(_TEXT),
    **_each(_FLOATS, "ratios rows slope law_scales"),
    **_each(_NUMBER, "log_age typical_av coarseness"),
    "discs": _FLAG,
}
_ISOCHRONE_FAMILY: dict[str, _Form] = {
    **_FAMILY,
    **_each(_FLOATS, "metallicity_slope bright_end corrections"),
    "metallicity": _NUMBER,
    "taper": _Tuple(_NUMBER),
    "kinds": _Tuple(_Record("kind_of_star")),
    "fits_mass_ratios": _FLAG,
}
SCHEMA: dict[str, tuple[type, dict[str, _Form]]] = {
    "run": (
        StoredModel,
        {"model": _Record("model"), "source_columns": _Tuple(_TEXT), "populations": _Tuple(_Record("population"))},
    ),
    "population": (StoredPopulation, _records(model="model", depth="depth", stars="stellar_model", profile="profile")),
    "model": (
        Model,
        _records(features="features", field="field", structure="structure", prior="prior", motion="space_motion")
        | {"av_max_fallback": _NUMBER, "isochrone": _Record("isochrone_membership"), "tails": _Record("tails")},
    ),
    "features": (Features, _each(_Tuple(_TEXT), "astrometry color bands") | {"reddening": _Tuple(_NUMBER)}),
    # The field
    "field": (
        Field,
        _records(astrometry="mixture", photometry="mixture", places="places")
        | {"coupling": _FLOATS, "dependence": _NUMBER},
    ),
    "places": (
        Places,
        _records(patches="patches", groups="gaussians")
        | _each(_FLOATS, "densities parallax_limits astrometry_ratios photometry_ratios"),
    ),
    "patches": (Patches, _each(_FLOATS, "centers areas") | {"is_wide": _FLAG}),
    "mixture": (
        Mixture,
        _records(parameters="gaussians", dust="field_dust") | _each(_FLOATS, "low high reddening motions"),
    ),
    "gaussians": (FieldParameters, _each(_FLOATS, "weights means covariances depths depth_variances uniform_weight")),
    "field_dust": (FieldDust, _each(_FLOATS, "center av") | {"reach": _NUMBER, "frame": _TEXT}),
    # A population's membership
    "structure": (
        Structure,
        _each(_FLOATS, "knots reddening")
        | _records(frame="frame")
        | {"cells": _Record("cells"), "color_nodes": _COUNT, "av_excess": _FLAG, "terms": _Tuple(_TEXT)},
    ),
    "frame": (
        Frame,
        _each(_FLOATS, "center footprint")
        | _each(_NUMBER, "radius usual_radius halo_limit error_range halo_trust")
        | {"components": _COUNT, "field_velocity": _Tuple(_NUMBER)},
    ),
    "tails": (
        Tails,
        _each(_Mapping(_FLOATS), "shape values")
        | _each(_FLOATS, "state times weights covered")
        | {"significance": _NUMBER},
    ),
    "cells": (
        Cells,
        _each(_FLAG, "by_color by_motion")
        | _each(_FLOATS, "av_edges ring_edges sky_center")
        | {"sky_frame": _TEXT, "red_band": _COUNT, "sky_shape": _Record("clumps")},
    ),
    "clumps": (Clumps, _each(_FLOATS, "weights means covariances")),
    "space_motion": (
        SpaceMotion,
        _each(_FLOATS, "center velocity")
        | _each(_NUMBER, "parallax depth radial_error center_error")
        | _records(radial="radial_velocities"),
    ),
    "radial_velocities": (RadialVelocities, _each(_NUMBER, "scatter inflation tail field_center field_spread")),
    # Priors
    "prior": (Prior, {"blocks": _Mapping(_Record())}),
    "gaussian_prior": (GaussianPrior, {"blocks": _Mapping(_Record("normal"))}),
    "normal": (blocks.Normal, _each(_FLOATS, "mean covariance")),
    "gamma": (blocks.Gamma, _each(_FLOATS, "scale")),
    "raised_gamma": (blocks.RaisedGamma, _each(_FLOATS, "floor scale")),
    "cut_gamma": (blocks.CutGamma, _each(_FLOATS, "scale cut")),
    "limited": (blocks.Limited, _each(_FLOATS, "limit decay")),
    "dirichlet": (blocks.Dirichlet, _each(_FLOATS, "concentration")),
    "correlations": (blocks.Correlations, _each(_FLOATS, "power")),
    "term_prior": (blocks.TermPrior, _each(_TEXT, "term parameter") | _each(_FLOATS, "start center spread")),
    "fixed": (blocks.Fixed, _each(_FLOATS, "value")),
    # Its place
    "depth": (
        Depth,
        _each(_NUMBER, "distance distance_error radius stretch dispersion scale scale_error zero_point_share")
        | {"center": _FLOATS, "frame": _TEXT},
    ),
    "profile": (
        FittedSkyProfile,
        _each(_NUMBER, "area inside mass") | {"middle": _FLOATS, "frame": _TEXT, "values": _Mapping(_FLOATS)},
    ),
    "space_depth": (
        SpaceDepth,
        _each(_NUMBER, "distance scale scale_error zero_point_share") | {"values": _Mapping(_FLOATS)},
    ),
    "space_profile": (SpaceProfile, {"frame": _Record("frame"), "values": _Mapping(_FLOATS), "own_halo": _NUMBER}),
    # Its stars
    "stellar_model": (
        StellarModel,
        _records(prior="gaussian_prior", anchors="anchors")
        | _each(_Record(), "family")
        | _each(_Mapping(_Tuple(_NUMBER)), "limits")
        | _each(_FLAG, "mapped")
        | _each(_TEXT, "zero_point")
        | _each(_FLOATS, "draws spans middle")
        | _each(_NUMBER, "modulus zero_point_error locus_error spoilt"),
    ),
    "isochrone_membership": (
        IsochroneMembership,
        _records(stars="stellar_model", depth="depth")
        | _each(_NUMBER, "distance spoilt")
        | _each(_FLOATS, "magnitudes shares")
        | {"values": _Mapping(_FLOATS), "band": _TEXT},
    ),
    "family": (Family, _FAMILY),
    "isochrone_family": (IsochroneFamily, _ISOCHRONE_FAMILY),
    "several_ages": (SeveralAges, _ISOCHRONE_FAMILY | {"ages": _Tuple(_Record("isochrone_family"))}),
    "kind_of_star": (Kind, {"name": _TEXT} | _each(_FLOATS, "rows weights spread")),
    "anchors": (
        Anchors,
        _each(_NUMBER, "modulus parallax parallax_error")
        | _each(_FLOATS, "direction metallicity_range")
        | {"may_be_halo": _FLAG},
    ),
}
"""For each kind of record: the class that it is read into, and the form of each of its keys."""


def as_json(stored: StoredModel) -> dict[str, Any]:
    """Plain values."""
    return _Record().write(stored)


def from_json(plain: dict[str, Any]) -> StoredModel:
    """The inverse of `as_json`. It runs nothing that the file holds."""
    return _Record("run").read(plain)
