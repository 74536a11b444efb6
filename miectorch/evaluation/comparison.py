"""Two runs side by side: their members and their parameters."""

from dataclasses import dataclass

import numpy as np
from astropy.table import Table
from scipy.optimize import linear_sum_assignment

from ..errors import InputError
from ..likelihood.population.robust import basis_matrix
from ..likelihood.priors.blocks import Fixed
from ..results import Fit

# For each mixture, the parameters that carry its components' labels.
_MIXTURES = [
    ("color_weights", "color_means", "color_sigmas"),
    *(
        tuple(f"{name}_{part}" for part in ("weights", "sigmas", "correlations"))
        for name in ("astrometry", "binary_astrometry")
    ),
]
_INCOMPARABLE = (
    "membership_weights",
    "prior_effects",
    "coefficients",
)  # their meaning depends on a run's cells and knots


@dataclass(frozen=True)
class Comparison:
    """Counts are of the first run's members against the other's; `parameters` has a row per shared parameter."""

    common: int
    gained: int
    lost: int
    parameters: Table

    @property
    def discrepant_share(self) -> float:
        """The per cent of the parameters that are more than 3 sigma apart."""
        return float(100 * np.mean(self.parameters["sigmas_apart"] > 3))


def _flat(result: Fit) -> dict[str, np.ndarray]:
    return {
        name: values.reshape(-1, *values.shape[2:]).copy()
        for name, values in result.posterior.items()
        if name not in _INCOMPARABLE
    }


def _match_components(draws: dict[str, np.ndarray], names: tuple[str, ...], reference: dict[str, np.ndarray]) -> None:
    """Reorders the components of every draw to lie nearest to those of the `reference` draw."""

    def places(values: dict[str, np.ndarray]) -> np.ndarray:
        return np.concatenate(
            [
                np.atleast_2d((np.log(values[name]) if "sigmas" in name else 3 * values[name]).T)
                for name in names
                if "correl" not in name
            ]
        ).T

    target = places(reference)
    for row in range(len(draws[names[0]])):
        own = places({name: draws[name][row] for name in names})
        order = linear_sum_assignment(((target[:, None] - own) ** 2).sum(-1))[1]
        for name in names:
            draws[name][row] = draws[name][row][order]


def _shared_parameters(result: Fit, other: Fit) -> list[dict[str, np.ndarray]]:
    runs = (result, other)
    draws = [_flat(result), _flat(other)]
    blocks = [run.model.prior.blocks for run in runs]
    same_light = result.model.features.photometry == other.model.features.photometry
    same_light = same_light and result.model.features.color == other.model.features.color
    dropped = set() if same_light else {"dispersion", *_MIXTURES[0]}
    for names in _MIXTURES:
        alike = all(
            name in draws[0] and name in draws[1] and draws[0][name].shape[1:] == draws[1][name].shape[1:]
            for name in names
        )
        if not alike or any(
            isinstance(each.get(names[1]), Fixed) for each in blocks
        ):  # fixed Gaussians sit at other colours in each run
            dropped |= set(names)
            continue
        for each in draws:
            _match_components(each, names, result.parameters())
    if same_light and result.model.features.color:
        knots = [run.model.structure.knots for run in runs]
        colors = np.linspace(max(each[0] for each in knots), min(each[-1] for each in knots), 9)[1:-1]
        for run, each, own in zip(runs, draws, knots):
            sequence = (run.posterior["coefficients"] @ basis_matrix(colors, own).T).reshape(
                -1, len(run.model.features.bands), len(colors)
            )
            each |= {
                f"{band} at color {color:.2f}": sequence[:, b, c]
                for b, band in enumerate(run.model.features.bands)
                for c, color in enumerate(colors)
            }
    dropped |= {"astrometry_mean", "class_weights"}  # repeated by pmra, pmdec and the fractions
    shared = [
        name
        for name in draws[0]
        if name in draws[1] and name not in dropped and draws[0][name].shape[1:] == draws[1][name].shape[1:]
    ]
    return [{name: each[name] for name in shared} for each in draws]


def _member_counts(result: Fit, other: Fit) -> tuple[int, int, int]:
    ids = [np.asarray(run.members["id"]).astype(str) for run in (result, other)]
    chosen = [np.asarray(run.members["member"]) for run in (result, other)]
    if np.array_equal(ids[0], ids[1]):
        common = int((chosen[0] & chosen[1]).sum())
    elif all("id" in run.summary["columns"] for run in (result, other)) and np.isin(ids[0], ids[1]).any():
        common = int(np.isin(ids[0][chosen[0]], ids[1][chosen[1]]).sum())
    else:
        raise InputError("The two runs have no source ids in common, so their members cannot be compared.")
    return common, int(chosen[0].sum()) - common, int(chosen[1].sum()) - common


def compare(result: Fit, other: Fit) -> Comparison:
    """Members in common, gained and lost, and how far apart the parameters are once components are matched.

    Sigma is the root of the sum of the two posterior variances. The sequences are compared at shared colours.
    """
    ours, theirs = _shared_parameters(result, other)
    rows = []
    for name in ours:
        for index in np.ndindex(ours[name].shape[1:]):
            a, b = (draws[name][(slice(None), *index)] for draws in (ours, theirs))
            apart = abs(np.median(a) - np.median(b)) / np.sqrt(a.var() + b.var() + 1e-24)
            rows.append((f"{name}{list(index) or ''}", np.median(a), a.std(), np.median(b), b.std(), apart))
    return Comparison(
        *_member_counts(result, other),
        Table(rows=rows, names=("parameter", "median", "std", "other_median", "other_std", "sigmas_apart")),
    )
