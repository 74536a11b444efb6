"""Whatever should limit trust in a fit."""

import numpy as np
from astropy.table import Table

from .._support import sky
from .._support.collective import Collective
from .._support.flags import Flag
from ..backends.shortcuts.checks import MAX_LOG_DENSITY_SCATTER
from ..catalog import Catalog
from ..catalog.coverage.footprint import Footprint
from ..catalog.subset import Subset
from ..config import Config
from ..inference.draws.drawing import Samples
from ..inference.mode.climber import Estimate
from ..inference.mode.finder import ModeState
from ..inference.population import FittedPopulation
from ..inference.sampling.sampler import MAX_DIVERGENT_SHARE, TARGETS
from ..likelihood.field.fitting import is_sparse
from ..likelihood.priors.blocks import Limited
from ..search.records import CandidateRecord

_FEW_MEMBERS = 15  # so few can be a chance grouping
_SHRUNK = 0.4  # of the members that the start promised
_FAR = 3.0  # times the members' spread in proper motion, from a candidate or from where the user pointed
_HELD = 0.25  # of a candidate's sources; with fewer among the members, it was left in the field
_BLENDED, _BLEND_SHARE = 0.5, 0.2  # of another group's sources that are members; and of the members that make a blend
_SIZE_COUNTS = 0.5  # of a candidate's radius, as a distance from the middle
# A moving group of the field seldom reaches this, even where the user points at it.
SIGNIFICANT = 10.0
_AT_LIMIT = 0.9  # of a soft limit, where its prior pushes back hard
_NEARLY_ALL = 0.95  # of the members
_MOSTLY_MEMBERS = 0.8  # of the catalogue


def sampler_warnings(config: Config, samples: Samples) -> list[Flag]:
    """About one population's draws."""
    found, warnings = samples.diagnostics, []
    if found is None:
        if not samples.converged:
            warnings.append(
                Flag(
                    "mode_unsettled",
                    "NOT CONVERGED: the search for the mode did not end at a clear maximum, so the Laplace intervals are unreliable. Use --method nuts.",
                )
            )
    else:
        rhat, ess = TARGETS[config.thorough]
        share = samples.statistics["diverging"].mean()
        if found.max_rhat > rhat or found.min_ess < ess:
            warnings.append(
                Flag(
                    "chains_unmixed",
                    f"NOT CONVERGED after {samples.draws.shape[1]:,} draws per chain: R-hat {found.max_rhat:.3f} (target {rhat}), effective sample size "
                    f"{found.min_ess:.0f} (target {ess:.0f}), worst for {found.slowest}. Do not publish these parameters. Raise --max-draws, or simplify "
                    "the model with fewer --knots, --color-components or --astrometry-components.",
                )
            )
        if share > MAX_DIVERGENT_SHARE:
            warnings.append(
                Flag(
                    "divergences",
                    f"NOT CONVERGED: {share:.1%} of the draws diverged, so the posterior may be biased. Use --thorough, which takes smaller steps.",
                )
            )
    grid = samples.shortcuts["color_grid"]
    if not grid.acceptable:
        warnings.append(
            Flag(
                "coarse_color_grid",
                f"The colour grid is too coarse: doubling it moves probabilities by up to {grid.probability:.3f}. Raise --color-nodes, or leave it out.",
            )
        )
    if "windows" in samples.shortcuts and samples.shortcuts["windows"].log_density > MAX_LOG_DENSITY_SCATTER:
        warnings.append(
            Flag(
                "rough_shortcuts",
                "The sampler's shortcuts stayed too rough, so the intervals may be off. The sequence is poorly constrained: try fewer --knots.",
            )
        )
    return warnings


def population_warnings(
    catalog: Catalog,
    estimate: Estimate,
    population: FittedPopulation,
    chosen: np.ndarray,
    collective: Collective,
) -> list[Flag]:
    """About one population, whose members are the mask `chosen`."""
    warnings = []
    count = int(collective.sum(chosen.sum()))
    draws = population.posterior
    if count < _FEW_MEMBERS and not catalog.config.members_only:
        warnings.append(
            Flag(
                "few_members",
                f"Only {count} members were found, so the cluster may be a chance grouping. Check the figures.",
            )
        )
    if estimate.significance < SIGNIFICANT and not catalog.config.members_only:
        text = (
            f"The significance is only {estimate.significance:.1f}, and a chance grouping can give up to {SIGNIFICANT:g}. "
            "Check the figures, and try a catalogue that goes fainter."
        )
        warnings.append(Flag("low_significance", text))
    if count < _SHRUNK * estimate.seed_size:
        warnings.append(
            Flag(
                "members_lost",
                f"The fit ended with {count:,} members, far fewer than the {estimate.seed_size:,.0f} of its start, so it may hold only a part of the cluster. "
                "Check the figures, and try a larger --velocity-dispersion or --depth.",
            )
        )
    if len(estimate.asked) and count:
        center = np.array([np.median(draws[name]) for name in ("pmra", "pmdec")])
        spread = np.nanmedian(np.hypot(*(collective.join(catalog.astrometry[chosen, :2]) - center).T))
        if np.hypot(*(center - estimate.asked)) > _FAR * spread:
            warnings.append(
                Flag(
                    "far_from_start",
                    f"The fit ended at ({center[0]:.2f}, {center[1]:.2f}) mas/yr, far from the ({estimate.asked[0]:.2f}, {estimate.asked[1]:.2f}) "
                    "of --center or --members, so it may be of another group.",
                )
            )
    widths = estimate.model.prior.blocks["astrometry_sigmas"]
    if isinstance(widths, Limited) and "parallax" in catalog.features.astrometry:
        values = estimate.model.prior.constrain(estimate.laplace.mode)
        is_at_limit = (values["astrometry_sigmas"][:, :2] > _AT_LIMIT * widths.limit[:, :2]).any(1)
        if values["astrometry_weights"] @ is_at_limit > _NEARLY_ALL:
            warnings.append(
                Flag(
                    "dispersion_at_limit",
                    "Even the cluster's core is as wide as --velocity-dispersion allows. Raise it if the cluster is hot, or spans many degrees.",
                )
            )
    return warnings


def _held(candidate: CandidateRecord, rows: np.ndarray) -> bool:
    return bool(np.isin(candidate.rows, rows).mean() >= _HELD)


def _moving_apart(candidates: list[CandidateRecord], motions: np.ndarray) -> list[CandidateRecord]:
    """Those far from the core of members with these proper `motions`, whose wings may hold them all the same."""
    middle = np.nanmedian(motions, 0)
    spread = np.nanmedian(np.hypot(*(motions - middle).T))
    return [each for each in candidates if np.hypot(*(middle - (each.pmra, each.pmdec))) > _FAR * spread]


def _nearer_the_middle(
    catalog: Catalog,
    left: list[CandidateRecord],
    within: list[CandidateRecord],
    chosen: np.ndarray,
    collective: Collective,
) -> list[Flag]:
    """A cone is cut around the cluster that its owner wants. It may be `left` in the field, or lie `within` the fit."""
    seen = Subset(catalog, collective, chosen)
    vectors = sky.directions(seen.catalog)
    left = left + (_moving_apart(within, seen.catalog.astrometry[seen.of(chosen), :2]) if within else [])
    if not left or not (footprint := Footprint(vectors[seen.even])).outline:
        return []
    center, radius = sky.center_and_radius(vectors, 1.0 * seen.of(chosen))
    # One that fills the field has its centre in the middle whatever was meant, so a radius counts for something too.
    remoteness = np.array(
        [np.hypot(sky.separations(each.place, footprint.middle), _SIZE_COUNTS * each.radius) for each in left]
    )
    if not remoteness.min() < np.hypot(sky.separations(center, footprint.middle), _SIZE_COUNTS * radius):
        return []
    text = (
        f"Another candidate lies nearer the middle of the field than the largest, which was fitted: "
        f"{left[remoteness.argmin()]}. If that is the cluster you mean, give its --target."
    )
    return [Flag("central_candidate", text)]


def neighbor_remarks(state: ModeState, members: Table, collective: Collective) -> tuple[list[Flag], list[str]]:
    """About the groups that got no population: a warning for each population that holds them, and a note of the rest."""
    others = state.candidates[len(state.candidates) - state.n_unfitted :]
    chosen = np.flatnonzero(members["member"])
    warnings = []
    rows = collective.join(collective.span(len(members))[0] + chosen)
    numbers = collective.join(np.asarray(members["population"])[chosen])
    for number in range(1, len(state.estimates) + 1):
        own = rows[numbers == number]
        held = [(each, share) for each in others if (share := np.isin(each.rows, own).mean()) > _BLENDED]
        others = [each for each in others if not any(each is other for other, _ in held)]
        count = sum(each.n_sources * share for each, share in held)
        if count > _BLEND_SHARE * len(own):
            text = (
                f"Population {number} is a blend of {len(held) + 1} groups: about {count:,.0f} of its {len(own):,} members are "
                "apart from the rest in place or motion, so its age and size are a mixture. Use --populations auto."
            )
            warnings.append(Flag("blend", text, number))
    groups = "1 more group, which was" if len(others) == 1 else f"{len(others)} more groups, which were"
    note = f"The catalogue shows {groups} left in the field. --populations auto fits all of them."
    if others and (largest := max(others, key=lambda each: each.n_sources)).n_sources > np.bincount(numbers).max(
        initial=0
    ):
        note += f" The largest outnumbers what was fitted: {largest}."
    return warnings, [note] if others else []


def field_warnings(
    catalog: Catalog, config: Config, state: ModeState, members: Table, collective: Collective
) -> list[Flag]:
    """About the choice of populations, and the field that they leave."""
    warnings = list(state.flags)
    chosen = np.asarray(members["member"])
    wanted = max(config.populations if config.populations != "auto" else 0, len(config.centers))
    fitted = len(state.estimates)
    if fitted < wanted:
        warnings.append(
            Flag(
                "fewer_populations",
                f"{wanted} populations were asked for, but the data support only {fitted} that can be told apart.",
            )
        )
    largest = np.bincount(collective.join(np.asarray(members["population"])[chosen]), minlength=2).max()
    start, total = collective.span(len(catalog))
    chosen_rows = collective.join(start + np.flatnonzero(chosen))
    left = [each for each in state.candidates if not _held(each, chosen_rows) and not config.target]
    if (left or state.candidates[1:]) and not (
        config.target or config.center or config.members or config.populations == "auto"
    ):
        first = chosen & np.asarray(members["population"] == 1)
        first_rows = collective.join(start + np.flatnonzero(first))
        within = [each for each in state.candidates[1:] if _held(each, first_rows)]
        warnings += _nearer_the_middle(catalog, left, within, first, collective)
    for candidate in left:
        if candidate.n_sources > largest and (config.center or config.members):
            warnings.append(
                Flag(
                    "larger_candidate",
                    f"A larger cold overdensity is left in the field: {candidate}. Choose it with that flag, or fit both with --populations auto.",
                )
            )
    sparse = (
        is_sparse(catalog, np.asarray(members["p_member"]), collective) or len(chosen_rows) / total > _MOSTLY_MEMBERS
    )
    if sparse and not config.members_only:
        warnings.append(
            Flag(
                "sparse_field",
                f"{len(chosen_rows) / total:.0%} of the sources are members, so the field is poorly known, and with it the probabilities of outlying stars. "
                "A catalogue with wider cuts would fix that.",
            )
        )
    if collective.any(catalog.av_max) and not config.field_extinction:
        warnings.append(
            Flag(
                "uncalibrated",
                "The field model ignores av_max, as the paper's does, so the probabilities and the expected rates are not calibrated. Choose the threshold with `miectorch evaluate`, or use the default model.",
            )
        )
    field = state.estimates[0].model.field
    if any(
        mixture and len(mixture.weights) > config.field_components for mixture in (field.astrometry, field.photometry)
    ):
        warnings.append(
            Flag(
                "field_at_limit",
                f"The field reached its cap of {config.field_components} Gaussians. Raise --field-components.",
            )
        )
    return warnings
