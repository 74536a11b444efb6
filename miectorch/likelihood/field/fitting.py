"""Fits the whole field of a catalogue: its two mixtures and their coupling."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import softmax

from ..._support.collective import ONE_PROCESS, Collective
from ...catalog import Catalog
from ...catalog.catalog import in_pieces
from ...catalog.coverage.footprint import Footprint
from ...catalog.subset import Subset
from ...config import Config
from ...kernels.interface import FieldData, FieldParameters
from ...kernels.layout import MAX_FEATURES
from .coupling import fit_coupling
from .density import Field
from .dust import FieldDust
from .groups import ProjectedKernel, Views, averaged, turned
from .ladder import center_and_scale, fit_mixture, keep_components
from .mixture import Mixture, field_data
from .motions import fit_motions
from .patches import Patches
from .places import Places, local_ratios, parallax_limits, sky_densities

if TYPE_CHECKING:  # a back end is an argument
    from ...backends import Engine

_NEIGHBORS, _OTHERS = 5000, 10_000  # sources that move like the cluster, and of the rest
_CAUTION = 5.0  # a cautious fit leaves out sources whose membership is above its inverse
_UNVETTED_WEIGHT = 0.05  # of a source without a proper motion; enough for the field to reach where only such ones lie
_COUPLING_SAMPLE = 100_000
_SAMPLE_WITH_PARALLAX = {False: 50_000, True: 8000}  # sources on which BIC sizes such a photometry, and its draft
_DEEP = 2.2  # the ratio of the distances, which is 1.7 mag
_IMPOSTOR = 0.12  # the mean membership probability of a Gaussian's sources
_SPARSE_SHARE, _SPARSE_COUNT = 0.1, 25  # with less field than either, what is left is the cluster's own wings
_WIDER, _STRAY_SPREAD = 15.0, 0.3  # than the members in astrometry, and mag beyond them in photometry
_DISC_SPREAD = (6.0, 6.0, 0.3)  # per mas of parallax: the disc's 30 km/s in mas/yr, and a third of the distance


def is_sparse(catalog: Catalog, p_member: np.ndarray, collective: Collective = ONE_PROCESS) -> bool:
    """Whether the catalogue is so nearly all members that the field must be assumed. That needs parallaxes."""
    has_motion = np.isfinite(catalog.astrometry[:, 0])
    field, count = collective.sum([(1 - p_member[has_motion]).sum(), has_motion.sum()])
    few = field < min(max(_SPARSE_SHARE * count, _SPARSE_COUNT), count / 2)
    return bool(
        few
        and "parallax" in catalog.features.astrometry
        and np.nanmedian(collective.join(catalog.astrometry[:, 2])) > 0
    )


def _assumed(values: np.ndarray, spread: np.ndarray) -> Mixture:
    """One wide Gaussian about the `values`, in a box that holds it."""
    center = np.nanmedian(values, 0)
    parameters = FieldParameters(
        np.array([0.99]), center[None], np.diag(spread**2)[None], np.zeros(1), np.zeros(1), 0.01
    )
    low = np.minimum(np.nanmin(values, 0), center - 4 * spread)
    high = np.maximum(np.nanmax(values, 0), center + 4 * spread)
    return Mixture(parameters, low, high, np.zeros(len(center)))


def _assumed_astrometry(astrometry: np.ndarray) -> Mixture:
    """The disc at the cluster's distance or, without one, a field far wider than the cluster."""
    parallax = np.nanmedian(astrometry[:, -1]) if astrometry.shape[1] == 3 else 0
    return _assumed(
        astrometry, parallax * np.array(_DISC_SPREAD) if parallax > 0 else _WIDER * center_and_scale(astrometry)[1]
    )


def _for_strays(catalog: Catalog, collective: Collective) -> Field:
    """A list of members has no field to fit. This one gives a stray row, or a star off the sequence, somewhere to go."""
    light = collective.join(catalog.photometry)
    photometry = _assumed(light, center_and_scale(light)[1] + _STRAY_SPREAD) if catalog.features.color else None
    return Field(_assumed_astrometry(collective.join(catalog.astrometry)), photometry)


def _neighborhood(catalog: Catalog, p_member: np.ndarray, collective: Collective) -> np.ndarray:
    """A mask of the field stars that move most like the cluster, and a sample of the rest."""
    astrometry = catalog.astrometry
    has_motion = np.isfinite(catalog.astrometry)
    center = collective.sum(p_member @ np.nan_to_num(astrometry)) / (collective.sum(p_member @ has_motion) + 1e-9)
    distance = (((astrometry - center) / center_and_scale(astrometry, collective)[1]) ** 2).sum(1)
    distance = np.nan_to_num(np.where(p_member < 0.5, distance, 1e300), nan=np.inf)
    reach = np.sort(collective.join(np.sort(distance)[:_NEIGHBORS]))[:_NEIGHBORS][-1]
    return collective.sample(len(catalog), _OTHERS, 1) | (distance <= reach)


def _without_impostors(
    parameters: FieldParameters, data: FieldData, engine: Engine, views: Views | None
) -> FieldParameters:
    """Drops Gaussians that are made of what the members leave over. Each refit would hand them more of the cluster.

    The evidence cannot decide this, since such a Gaussian fits its stars well. docs/model.md says what it saves.
    """
    rows = (data.weight < 0.999) & ~np.isnan(data.values).all(1)
    doubtful = data.take(rows)
    no_dust = np.zeros(data.values.shape[1])
    kernel = ProjectedKernel(doubtful, views.take(rows), engine) if views else engine.field_mixture(doubtful, no_dust)
    shares = softmax(kernel.log_terms(parameters), 1)
    from_members = engine.collective.sum((doubtful.weight * (1 - doubtful.weight)) @ shares)
    return keep_components(
        parameters, from_members < _IMPOSTOR * parameters.weights * engine.collective.sum(data.weight.sum())
    )


def _box(values: np.ndarray, collective: Collective) -> tuple[np.ndarray, np.ndarray]:
    low = -collective.max([-np.fmin.reduce(column, initial=np.inf) for column in values.T])
    high = collective.max([np.fmax.reduce(column, initial=-np.inf) for column in values.T])
    return low, np.maximum(high, low + 1e-2)


def _sized(data: FieldData, reddening: np.ndarray, config: Config, engine: Engine, *options: Any) -> FieldParameters:
    return fit_mixture(data, reddening, engine, config.field_components, config.field_sample, *options)


def _fit_astrometry(
    catalog: Catalog,
    weight: np.ndarray,
    config: Config,
    engine: Engine,
    start: Field | None,
    draft: bool,
    patches: Patches | None,
) -> tuple[Mixture, FieldParameters | None]:
    """The mixture and, in a wide catalogue, the moving groups of which it is the average over the sky."""
    box = _box(catalog.astrometry, engine.collective)
    previous = start and start.astrometry.parameters
    views = None
    data = field_data(catalog, "astrometry", *box, weight)
    no_dust = np.zeros(len(box[0]))
    if patches and patches.is_wide:
        views = Views(patches.index(catalog), patches.projections)
        previous = start.places.groups if start and start.places else None
        data = turned(data, patches.turns(catalog, views.patch))
    fitted = _without_impostors(_sized(data, no_dust, config, engine, previous, draft, views), data, engine, views)
    if views is None:
        return Mixture(fitted, *box, no_dust), None
    counts = engine.collective.sum(np.bincount(views.patch.clip(0), minlength=len(views.projections)))
    return Mixture(averaged(fitted, views.projections, counts / counts.sum()), *box, no_dust), fitted


def _fit_photometry(
    catalog: Catalog,
    weight: np.ndarray,
    config: Config,
    engine: Engine,
    start: Field | None,
    draft: bool,
    dust: FieldDust | None = None,
    has_parallax: bool = False,
) -> Mixture:
    low, high = _box(catalog.photometry, engine.collective)
    reddened = config.field_extinction and engine.collective.any(catalog.av_max)
    reddening = np.array(catalog.features.reddening) if reddened or dust else np.zeros(len(low))
    if dust:  # a survey keeps its limit behind the dust too, so only the colours shift
        reddening[1:] -= reddening[catalog.reference_band]
    if has_parallax:  # in a box so wide that it truncates nothing
        (least,), (most,) = _box(catalog.astrometry[:, 2:], engine.collective)
        low = np.append(low, 2 * least - most)
        high = np.append(high, 2 * most - least)
        reddening = np.append(reddening, 0)
        config = config.updated(field_sample=config.field_sample or _SAMPLE_WITH_PARALLAX[draft])
    previous = start and start.photometry and start.photometry.parameters
    data = field_data(catalog, "photometry", low, high, weight, dust)
    mixture = Mixture(
        _sized(data, reddening, config, engine, previous, draft, None, has_parallax), low, high, reddening, dust
    )
    if not has_parallax:
        return mixture
    rows = engine.collective.sample(len(catalog), _OTHERS * 2)
    weights = mixture.shares(data.take(rows), engine)[1] * weight[rows, None]
    astrometry = catalog.astrometry[rows], catalog.astrometry_covariance[rows]
    return replace(mixture, motions=fit_motions(*astrometry, weights, engine.collective))


def _is_deep(catalog: Catalog, collective: Collective) -> bool:
    """Whether the distances differ so much that the field's photometry must know the parallax.

    A population puts its stars on a sequence at their distance. A field that could not would lose its dwarfs to that.
    """
    parallax = collective.join(catalog.astrometry[collective.sample(len(catalog), _OTHERS), 2])
    far, near = np.nanquantile(parallax, [0.05, 0.95]) if np.isfinite(parallax).any() else (0, 0)
    return bool(near > _DEEP * far and len(catalog.features.reddening) < MAX_FEATURES)


def _photometry_weights(
    catalog: Catalog, p_member: np.ndarray, config: Config, engine: Engine, earlier: Field | None, resize: bool
) -> tuple[np.ndarray, FieldDust | None]:
    """How much each source counts in the photometric mixture, and the field's own dust."""
    # A draft's probabilities know nothing of the sequence, so its photometry avoids every source that may be on it.
    cautious = (1 - _CAUTION * p_member).clip(0)
    dust = earlier.dust if earlier else None
    unvetted = np.isnan(catalog.astrometry[:, 0])
    if earlier is None and config.field_extinction and not catalog.has_extinction:
        seen = Subset(catalog, engine.collective)
        dust = FieldDust.fit(seen.catalog, seen.of(cautious * ~unvetted))
    # So does a field with dust of its own while it grows: it could bend a Gaussian onto the members, and keep them.
    weight = cautious if earlier is None or (dust and resize) else 1 - p_member
    if dust:
        weight = weight * np.where(unvetted, _UNVETTED_WEIGHT, 1)
    # Where photometry follows astrometry, the stars that matter are a rare kind, which BIC on all would neglect.
    # They get the components; the coupling then puts the weights right.
    if (
        earlier is not None
        and earlier.strongly_coupled
        and not (earlier.photometry and earlier.photometry.motions is not None)
    ):
        weight = weight * _neighborhood(catalog, p_member, engine.collective)
    return weight, dust


def _even_places(
    field: Field, patches: Patches, densities: np.ndarray, limits: np.ndarray, groups: FieldParameters | None = None
) -> Field:
    """`field` with places that all have the same weights."""
    sizes = len(field.astrometry.weights), len(field.photometry.weights) if field.photometry else 1
    of_astrometry, of_photometry = (np.ones((len(limits), size)) for size in sizes)
    return replace(field, places=Places(patches, densities, limits, of_astrometry, of_photometry, groups))


def _assumed_everywhere(field: Field, footprint: Footprint | None) -> Field:
    """An assumed field is even on the sky."""
    if footprint is None:
        return field
    patches = Patches.over(footprint, 0)
    mixture = field.astrometry
    return _even_places(field, patches, 1 / patches.areas, np.array([[mixture.low[2], mixture.high[2]]]))


def _with_dependences(
    field: Field, catalog: Catalog, weight: np.ndarray, engine: Engine, coupled: bool, start: Field | None
) -> Field:
    """`field` with its weights in each patch and, if wanted, its coupling. Both come from the components' shares."""
    places, collective = field.places, engine.collective
    varies = places is not None and len(places.densities) > 1
    if not (coupled or varies):
        return field
    of_astrometry, of_photometry = field.shares(catalog, engine)
    if coupled and field.photometry:
        coupling, dependence = fit_coupling(
            of_astrometry,
            of_photometry,
            weight,
            field.photometry.weights,
            collective,
            start.coupling if start else None,
        )
        field = replace(field, coupling=coupling, dependence=dependence)
    if places is None or not varies:
        return field
    where = weight, places.patches.index(catalog), len(places.densities), collective
    places = replace(places, astrometry_ratios=local_ratios(of_astrometry, field.astrometry.weights, *where))
    light = field.photometry
    if light:
        factors = 1.0 if field.coupling is None else of_astrometry @ field.coupling
        expected = light.weights
        shares = factors * of_photometry
        shares /= shares.sum(1, keepdims=True)
        places = replace(places, photometry_ratios=local_ratios(shares, factors * expected, *where))
    return replace(field, places=places)


def fit_field(
    catalog: Catalog,
    p_member: np.ndarray,
    config: Config,
    engine: Engine,
    earlier: Field | None = None,
    resize: bool = False,
    footprint: Footprint | None = None,
) -> Field:
    """The field, with each source weighted by 1 - `p_member` ([sources]).

    With no `earlier` field this is a quick draft. Otherwise it polishes that one or, with `resize`, asks BIC anew.
    With the catalogue's `footprint`, the field depends on the place.
    """
    collective, weight = engine.collective, 1 - p_member
    if config.members_only:
        return _assumed_everywhere(_for_strays(catalog, collective), footprint)
    if is_sparse(
        catalog, p_member, collective
    ):  # the field then shines like the catalogue, so that no star is lost to that
        light = (
            _fit_photometry(catalog, np.ones(len(catalog)), config, engine, None, True)
            if catalog.features.color
            else None
        )
        return _assumed_everywhere(Field(_assumed_astrometry(collective.join(catalog.astrometry)), light), footprint)

    draft = earlier is None
    start = None if resize else earlier
    patches = start.places.patches if start and start.places else None  # a polish keeps the form
    if footprint and not patches:
        patches = Patches.over(footprint, collective.sum(weight.sum()))
    fit_astrometry = partial(_fit_astrometry, catalog, weight, config, engine, start, draft, patches)
    if catalog.features.color:
        has_parallax = bool(footprint and config.field_coupling) and _is_deep(catalog, collective)
        if earlier and earlier.photometry:  # a sample of the rows may have decided otherwise
            has_parallax = earlier.photometry.motions is not None
        light_weight, dust = _photometry_weights(catalog, p_member, config, engine, earlier, resize)
        fit_photometry = partial(
            _fit_photometry, catalog, light_weight, config, engine, start, draft, dust, has_parallax
        )
        both: list[Any] = engine.side_by_side([fit_astrometry, fit_photometry])
    else:
        both = [fit_astrometry(), None]
    (astrometry, groups), photometry = both
    field = Field(astrometry, photometry)
    if patches:
        patch = patches.index(catalog)
        limits = parallax_limits(catalog.astrometry[:, 2], patch, len(patches.areas), collective)
        field = _even_places(field, patches, sky_densities(patches, patch, weight, collective), limits, groups)

    coupled = photometry is not None and config.field_coupling and (start is None or start.coupling is not None)
    rows = collective.sample(len(catalog), _OTHERS * 2 if draft else _COUPLING_SAMPLE)
    field = _with_dependences(field, in_pieces(catalog, [rows])[0], weight[rows], engine, coupled, start)
    return replace(field, dependence=earlier.dependence) if earlier and coupled else field
