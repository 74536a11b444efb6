"""Fits the whole field of a catalogue: its two mixtures and their coupling."""

from functools import partial

import numpy as np
from scipy.special import softmax

from ..catalog import Catalog
from ..catalog.subset import Subset
from ..config import Config
from ..engine import Engine
from ..kernels.interface import FieldData, FieldParameters
from ..support.whole import ALONE, Whole
from .coupling import fit_coupling
from .dust import FieldDust
from .ladder import center_and_scale, fit_mixture, keep_components
from .mixture import Field, Mixture, by_chunks, field_data

_NEIGHBORS, _OTHERS = 5000, 10_000  # sources that move like the cluster, and of the rest
_CAUTION = 5.0  # a cautious fit leaves out sources whose membership is above its inverse
_UNVETTED_WEIGHT = 0.05  # of a source without a proper motion; enough for the field to reach where only such ones lie
_COUPLING_SAMPLE = 100_000
_IMPOSTOR = 0.12  # the mean membership probability of a Gaussian's sources
_SPARSE_SHARE, _SPARSE_COUNT = 0.1, 25  # with less field than either, what is left is the cluster's own wings
_WIDER, _STRAY_SPREAD = 15.0, 0.3  # than the members in astrometry, and mag beyond them in photometry
_DISC_SPREAD = (6.0, 6.0, 0.3)  # per mas of parallax: the disc's 30 km/s in mas/yr, and a third of the distance


def is_sparse(catalog: Catalog, p_member: np.ndarray, whole: Whole = ALONE) -> bool:
    """Whether the catalogue is so nearly all members that the field must be assumed. That needs parallaxes."""
    moving = np.isfinite(catalog.astrometry[:, 0])
    field, count = whole.sum([(1 - p_member[moving]).sum(), moving.sum()])
    few = field < min(max(_SPARSE_SHARE * count, _SPARSE_COUNT), count / 2)
    return bool(
        few and "parallax" in catalog.features.astrometry and np.nanmedian(whole.join(catalog.astrometry[:, 2])) > 0
    )


def _assumed(values: np.ndarray, spread: np.ndarray) -> Mixture:
    """One wide Gaussian about the `values`, in a box that holds it."""
    center = np.nanmedian(values, 0)
    parameters = FieldParameters(
        np.array([0.99]), center[None], np.diag(spread**2)[None], np.zeros(1), np.zeros(1), 0.01
    )
    low, high = (
        np.minimum(np.nanmin(values, 0), center - 4 * spread),
        np.maximum(np.nanmax(values, 0), center + 4 * spread),
    )
    return Mixture(parameters, low, high, np.zeros(len(center)))


def _assumed_astrometry(astrometry: np.ndarray) -> Mixture:
    """The disc at the cluster's distance or, without one, a field far wider than the cluster."""
    parallax = np.nanmedian(astrometry[:, -1]) if astrometry.shape[1] == 3 else 0
    return _assumed(
        astrometry, parallax * np.array(_DISC_SPREAD) if parallax > 0 else _WIDER * center_and_scale(astrometry)[1]
    )


def _for_strays(catalog: Catalog, whole: Whole) -> Field:
    """A list of members has no field to fit. This one gives a stray row, or a star off the sequence, somewhere to go."""
    light = whole.join(catalog.photometry)
    shining = _assumed(light, center_and_scale(light)[1] + _STRAY_SPREAD) if catalog.features.color else None
    return Field(_assumed_astrometry(whole.join(catalog.astrometry)), shining)


def _neighborhood(catalog: Catalog, p_member: np.ndarray, seed: int, whole: Whole) -> np.ndarray:
    """A mask of the field stars that move most like the cluster, and a sample of the rest."""
    astrometry, moving = catalog.astrometry, np.isfinite(catalog.astrometry)
    center = whole.sum(p_member @ np.nan_to_num(astrometry)) / (whole.sum(p_member @ moving) + 1e-9)
    distance = (((astrometry - center) / center_and_scale(astrometry, whole)[1]) ** 2).sum(1)
    distance = np.nan_to_num(np.where(p_member < 0.5, distance, 1e300), nan=np.inf)
    reach = np.sort(whole.join(np.sort(distance)[:_NEIGHBORS]))[:_NEIGHBORS][-1]
    return whole.sample(len(catalog), _OTHERS, seed + 1) | (distance <= reach)


def _without_impostors(parameters: FieldParameters, data: FieldData, engine: Engine) -> FieldParameters:
    """Drops Gaussians that are made of what the members leave over. Each refit would hand them more of the cluster."""
    doubtful = data.take((data.weight < 0.999) & ~np.isnan(data.values).all(1))
    shares = softmax(engine.field_mixture(doubtful, np.zeros(data.values.shape[1])).log_terms(parameters), 1)
    from_members = engine.whole.sum((doubtful.weight * (1 - doubtful.weight)) @ shares)
    return keep_components(
        parameters, from_members < _IMPOSTOR * parameters.weights * engine.whole.sum(data.weight.sum())
    )


def _fit(
    catalog: Catalog,
    kind: str,
    weight: np.ndarray,
    config: Config,
    engine: Engine,
    start: Field | None,
    draft: bool,
    dust: FieldDust | None = None,
) -> Mixture:
    values = getattr(catalog, kind)
    low = -engine.whole.max([-np.fmin.reduce(column, initial=np.inf) for column in values.T])
    high = engine.whole.max([np.fmax.reduce(column, initial=-np.inf) for column in values.T])
    high = np.maximum(high, low + 1e-2)
    reddened = kind == "photometry" and config.field_extinction and engine.whole.any(catalog.av_max)
    reddening = np.array(catalog.features.reddening) if reddened else np.zeros(len(low))
    if dust:  # a survey keeps its limit behind the dust too, so only the colours shift
        reddening = np.array(catalog.features.reddening)
        reddening[1:] -= reddening[catalog.reference_band]
    previous = None if start is None else getattr(start, kind).parameters
    data = field_data(catalog, kind, low, high, weight, dust)
    parameters = fit_mixture(
        data, reddening, engine, config.field_components, config.field_sample, config.seed, previous, draft
    )
    if kind == "astrometry":
        parameters = _without_impostors(parameters, data, engine)
    return Mixture(parameters, low, high, reddening, dust)


def fit_field(
    catalog: Catalog,
    p_member: np.ndarray,
    config: Config,
    engine: Engine,
    earlier: Field | None = None,
    resize: bool = False,
) -> Field:
    """The field, with each source weighted by 1 - `p_member` ([sources]).

    With no `earlier` field this is a quick draft. Otherwise it polishes that one or, with `resize`, asks BIC anew.
    """
    if config.members_only:
        return _for_strays(catalog, engine.whole)
    draft, start, weight = earlier is None, None if resize else earlier, 1 - p_member
    if is_sparse(
        catalog, p_member, engine.whole
    ):  # the field then shines like the catalogue, so that no star is lost to that
        everything = np.ones(len(catalog))
        light = _fit(catalog, "photometry", everything, config, engine, None, True) if catalog.features.color else None
        return Field(_assumed_astrometry(engine.whole.join(catalog.astrometry)), light)
    fit_astrometry = partial(_fit, catalog, "astrometry", weight, config, engine, start, draft)
    if not catalog.features.color:
        return Field(fit_astrometry(), None)
    # A draft's probabilities know nothing of the sequence, so its photometry avoids every source that may be on it.
    cautious, dust = (1 - _CAUTION * p_member).clip(0), earlier.dust if earlier else None
    unvetted = np.isnan(catalog.astrometry[:, 0])
    if draft and config.field_extinction and not catalog.has_extinction:
        seen = Subset(catalog, engine.whole)
        dust = FieldDust.fit(seen.catalog, seen.of(cautious * ~unvetted))
    # So does a field with dust of its own while it grows: it could bend a Gaussian onto the members, and keep them.
    light_weight = cautious if draft or (dust and resize) else weight
    if dust:
        light_weight = light_weight * np.where(unvetted, _UNVETTED_WEIGHT, 1)
    # Where photometry follows astrometry, the stars that matter are a rare kind, which BIC on all would neglect.
    # They get the components; the coupling then puts the weights right.
    if earlier is not None and earlier.strongly_coupled:
        light_weight = light_weight * _neighborhood(catalog, p_member, config.seed, engine.whole)
    fit_photometry = partial(_fit, catalog, "photometry", light_weight, config, engine, start, draft, dust)
    astrometry, photometry = engine.side_by_side([fit_astrometry, fit_photometry])
    if not config.field_coupling or (start is not None and start.coupling is None):  # a polish keeps the form
        return Field(astrometry, photometry)
    rows = engine.whole.sample(len(catalog), _OTHERS * 2 if draft else _COUPLING_SAMPLE, config.seed)
    pieces = by_chunks(Field(astrometry, photometry).shares, catalog.take(rows), engine)
    moving, shining = map(np.concatenate, zip(*(shares for _, shares in pieces)))
    coupling, dependence = fit_coupling(moving, shining, weight[rows], photometry.weights, engine.whole)
    return Field(astrometry, photometry, coupling, dependence if earlier is None else earlier.dependence)
