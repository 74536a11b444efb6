"""Which candidate the user means: the one at their target, or else the largest."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..catalog import Catalog
from ..config import Config
from ..errors import NoClusterError
from ..support import sky
from ..support.footprint import Footprint
from .candidates import Candidate, judged_on_sky, shared
from .concentrations import Place, crowded_places

# Log-likelihood ratios that chance reaches in about one field in a hundred: at a given place, and anywhere.
AT_A_PLACE, ANYWHERE = 10.0, 16.0
_THERE = 0.75  # of a candidate's radius; with its centre further from a place, it is a neighbour
_SAME = 0.5  # of their sources, which two sightings of one cluster share
_COMPARABLE = 0.6  # of the largest candidate; such a one may be the cone's target
_MIDDLE, _OFF_CENTER = 0.11, 0.25  # offsets from the catalogue's centre, over its radius


def _seen_before(new: Candidate, found: list[Candidate]) -> bool:
    return any(
        max(shared(new, each), shared(each, new)) > _SAME and sky.separations(new.place, each.place) < each.size
        for each in found
    )


def with_sky_candidates(catalog: Catalog, config: Config, found: list[Candidate]) -> list[Candidate]:
    """`found`, and the clusters that show only by their place, in the middle or where the sky is crowded. Largest first."""
    footprint = Footprint(vectors := sky.directions(catalog))
    for place in (footprint.middle, *crowded_places(vectors, footprint.middle)) if footprint.outline else ():
        if (seen := Place(catalog, vectors, place).search()) and seen[1].significance > ANYWHERE:
            seen = Place(catalog, vectors, seen[1].place).search() or seen
            new = judged_on_sky(catalog, config, *seen)
            found = found if _seen_before(new, found) else [*found, new]
    return sorted(found, key=lambda each: -each.peak.excess)


def at_target(catalog: Catalog, config: Config, found: list[Candidate], target: np.ndarray) -> Candidate:
    """The candidate that is most concentrated at the unit vector `target`. Raises NoClusterError if none is there."""
    place = Place(catalog, sky.directions(catalog), target)
    options = [(each, place.concentration(each.peak.ball)) for each in found]
    if seen := place.search():
        options.append((judged_on_sky(catalog, config, *seen), seen[1]))
    peaked = [
        (each, about) for each, about in options
        if about.significance > AT_A_PLACE and sky.separations(about.place, target) < _THERE * about.radius
    ]  # fmt: skip
    around = [each for each in found if sky.separations(each.place, target) < _THERE * each.size]
    if peaked:
        best = max(peaked, key=lambda pair: pair[1].significance)[0]
        # A ball in proper motion follows a cluster's own width, so it makes the better start where it is all one.
        same = [
            each
            for each, about in peaked
            if not each.peak.on_sky
            and shared(best, each) > _SAME
            and sky.separations(each.place, target) < _THERE * each.size
        ]
        return same[0] if same else replace(best, within_another=False)
    if around:  # a cluster that fills the catalogue
        return min(around, key=lambda each: sky.separations(each.place, target) / each.size / np.sqrt(each.peak.excess))
    others = "".join(f"\n  {each.record()}" for each in found[:5])
    raise NoClusterError(
        "No cluster found at the target: no group of sources that move together is concentrated there. Check the place, "
        "or give --members." + f" Elsewhere in the catalogue there are:{others}" * bool(others)
    )


def without_target(catalog: Catalog, found: list[Candidate]) -> Candidate:
    """The largest, unless it is off centre and a comparable one is right in the middle: a cone is cut around its target."""
    rivals = [
        each for each in found if each.peak.excess > _COMPARABLE * found[0].peak.excess and not each.within_another
    ]
    if len(rivals) < 2 or not (footprint := Footprint(sky.directions(catalog))).outline:
        return found[0]
    places = np.array([sky.separations(each.place, footprint.middle) for each in rivals]) / footprint.radius
    central = rivals[int(places.argmin())]
    in_middle = places.min() < min(max(_MIDDLE, _THERE * central.size / footprint.radius), places[0] / 2)
    return central if places[0] > _OFF_CENTER and in_middle else found[0]
