"""Why an age may be wrong."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._support.flags import Flag
from ...stars.isochrones import Isochrones
from ..sampling.grid import GridPosterior
from ..stellar.model import StellarModel
from .dating import AgeNode

_SECOND_SHARE, _DIP, _SECOND_APART = 0.05, 0.3, 0.4  # of the posterior, of the lower peak's height, and dex
_WIDE = 1.2  # dex; a 90% interval as wide as this gives only a bound
_EDGE = 0.03  # dex from the first or last isochrone
_POOR_SHARE, _POOR_SCATTER = 0.35, 0.1  # of stars off the isochrone, and mag in any band
_POOR_CORRECTION = 4.0  # sigmas of what is known of the models' errors
_TOO_MANY_PAIRS = 1.4  # the log odds of 80%
_SETTLED_WITHIN = 3.0  # nats of the best node; a node further down may stay unsettled


def _about_age(profile: GridPosterior[AgeNode], isochrones: Isochrones) -> Iterator[Flag]:
    low, middle, high = profile.quantiles((0.05, 0.5, 0.95))
    first, last = isochrones.age_range
    peaks = [peak for peak in profile.peaks(_DIP) if peak[1] > _SECOND_SHARE]
    if len(peaks) > 1 and np.ptp([place for place, _ in peaks]) > _SECOND_APART:
        nodes = [profile.nodes[np.abs(profile.places - place).argmin()] for place, _ in peaks]
        named = [
            f"{10 ** (place - 6):,.3g} Myr behind A_V = {node.model.typical_av():.1f} mag ({share:.0%})"
            for (place, share), node in zip(peaks, nodes)
        ]
        yield Flag(
            "two_solutions",
            f"More than one solution fits: {', or '.join(named)}. The intervals cover them all. Infrared bands, an "
            "extinction map or fainter stars would tell them apart.",
        )
    elif high - low > _WIDE:
        yield Flag(
            "age_only_bounded",
            f"The members show neither a turn-off nor contracting stars, so the age is only bounded: from {10 ** (low - 6):,.3g} "
            f"to {10 ** (high - 6):,.0f} Myr. Quote that range. Fainter stars would narrow it.",
        )
    if not first + _EDGE < middle < last - _EDGE:
        yield Flag(
            "age_at_edge",
            f"The age is at the edge of the isochrones, which span log age {first:.2f} to {last:.2f}, so it is only a "
            "limit. Give a wider grid if the models have one.",
        )
    top = profile.nodes[profile.best].log_evidence
    if not profile.checked or not all(
        node.settled for node in profile.nodes if node.log_evidence > top - _SETTLED_WITHIN
    ):
        yield Flag(
            "age_unsettled",
            "NOT CONVERGED: the integral over the age did not settle, so its interval is unreliable. Look at the "
            "colour-magnitude diagram for a second population, and try --metallicity.",
        )


def _about_residuals(model: StellarModel) -> Iterator[Flag]:
    values = model.values()
    odd = np.exp(values["odd_logits"][:2]).sum()
    scatter = np.exp(values["log_scatter"]).max()
    correction = np.abs(values["discrepancy"] - model.prior.blocks["discrepancy"].mean).max()
    if odd / (1 + odd) > _POOR_SHARE or scatter > _POOR_SCATTER or correction > _POOR_CORRECTION:
        yield Flag(
            "poor_isochrone_fit",
            f"The isochrones fit poorly: {odd / (1 + odd):.0%} of the members lie off them, the rest scatter by up to {scatter:.2f} "
            f"mag in a band, and the colours need a correction of up to {correction:.1f} times what is usual. Look at the "
            "colour-magnitude diagram. For two sequences try --populations auto, for a shifted one check the isochrones' "
            "photometric system, and in a cloud try another --rv.",
        )
    if values["multiplicity_logit"][0] > _TOO_MANY_PAIRS:
        yield Flag(
            "age_spread",
            "Nearly all members come out as binaries, which is how a mix of ages shows. The age is then only typical.",
        )


def about_fit(profile: GridPosterior[AgeNode], model: StellarModel, isochrones: Isochrones) -> list[Flag]:
    """`model` is that of the `profile`'s best node."""
    return [*_about_age(profile, isochrones), *_about_residuals(model)]
