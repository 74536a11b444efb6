"""The figures of one run. Each draws on the Axes that it is given."""

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse

from ..errors import InputError
from ..inference.population import FittedPopulation
from ..results import Fit
from ..simulate import synthetic_catalog
from .style import (
    BLUE,
    CYCLE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    SKY,
    VERMILION,
    backdrop,
    dots,
    feature_label,
    legend,
    literal,
    population_color,
    population_label,
    reddening_arrow,
    span,
    thinned,
)

Density = tuple[np.ndarray, np.ndarray]


_KINDS = (  # by the column of their probability; a member is drawn as the first that it likely is
    ("p_white_dwarf", GREEN, "white dwarf", "s"),
    ("p_straggler", SKY, "blue straggler", "^"),
    ("p_bad_photometry", PURPLE, "bad photometry", "x"),
    ("p_giant", VERMILION, "giant", "o"),
)


def _kinds(result: Fit) -> list[tuple[np.ndarray, str, str, str]]:
    """Each kind of member with its mask, colour, label and marker, the commonest first."""
    members = result.members
    stars = result.populations[0].stars
    rest = np.ones(len(result.members), bool)
    odd = _KINDS if stars and stars.kinds else (("p_off_sequence", PURPLE, "off the sequence", "x"),)
    found = []
    for column, *style in (*odd, ("p_binary", ORANGE, "binary", "D")):
        found.append((rest & np.asarray(members[column] > 0.5), *style))
        rest = rest & ~found[-1][0]
    return [(rest, BLUE, "single" if result.model.features.color else "member", "o"), *found[::-1]]


def draw_members(ax: Axes, result: Fit, x: np.ndarray, y: np.ndarray) -> None:
    """By their kind, or with several populations, each in its own colour."""
    members = result.members
    chosen = np.asarray(result.members["member"])
    several = [
        (
            members["population"] == number,
            population_color(number),
            population_label(number),
            "o",
        )
        for number in range(1, len(result.populations) + 1)
    ]
    for mask, color, label, marker in several if len(several) > 1 else _kinds(result):
        rows = thinned(chosen & np.asarray(mask))
        if len(rows):
            dots(ax, x[rows], y[rows], color, label, marker)


def proper_motions(ax: Axes, result: Fit) -> None:
    """Members and field, with the 2-sigma ellipse of each Gaussian. Members have their perspective taken out.

    >>> proper_motions(Figure().add_subplot(), result)
    """
    motion = result.catalog.astrometry[:, :2].copy()
    chosen = np.asarray(result.members["member"])
    tables = [each.model.structure.tables(each.parameters()) for each in result.populations]
    for number, each in enumerate(result.populations, 1):
        own = chosen & (result.members["population"] == number)
        motion[own] = each.model.astrometry(result.catalog.take(own))[0][:, :2]
    means = np.concatenate([each.means[:, :2] for each in tables])
    center = (means.min(0) + means.max(0)) / 2
    covariances = np.concatenate([each.covariances[:, :2, :2] for each in tables])
    reach = max(
        2.3 * np.sqrt(np.einsum("kii->ki", covariances).max()), 1.3 * span(np.abs(motion[chosen] - center), 0.005)[1]
    )
    field = motion[~chosen & result.sampled]
    backdrop(ax, field[:, 0], field[:, 1], [(middle - reach, middle + reach) for middle in center])
    draw_members(ax, result, motion[:, 0], motion[:, 1])
    for index, (mean, covariance) in enumerate(zip(means, covariances)):
        variances, axes = np.linalg.eigh(covariance)
        angle = np.degrees(np.arctan2(axes[1, 0], axes[0, 0]))
        width, height = 4 * np.sqrt(variances)
        ax.add_patch(
            Ellipse(
                tuple(mean),
                width,
                height,
                angle=angle,
                fill=False,
                color="black",
                lw=0.9,
                zorder=3,
                label=None if index else "fitted Gaussians, 2σ",
            )
        )
    ax.set(
        xlabel=feature_label(result.model.features, "pmra"),
        ylabel=feature_label(result.model.features, "pmdec"),
        aspect="equal",
    )
    legend(ax)


def model_curve(
    population: FittedPopulation, band: str, corrected: bool = True
) -> tuple[np.ndarray, np.ndarray] | None:
    """The colour and `band` of the stellar model's single stars, free of dust, if it has both."""
    stars = population.stars
    pair = population.model.features.color
    if stars is None or not {*pair, band} <= set(stars.family.bands):
        return None
    light = dict(zip(stars.family.bands, stars.single_stars(corrected).T))
    return light[pair[0]] - light[pair[1]], light[band]


def _stellar_model(ax: Axes, population: FittedPopulation, band: str, labelled: bool) -> None:
    name = "isochrone" if population.stars and population.stars.has_ages else "dwarfs"
    for corrected, style, label in ((False, "-", f"published {name}"), (True, ":", "with its correction")):
        curve = model_curve(population, band, corrected)
        if curve:
            ax.plot(*curve, style, color="black", lw=0.9, zorder=3, label=label if labelled else None)


def _sequences(
    ax: Axes, population: FittedPopulation, index: int, colors: np.ndarray, labelled: bool, binaries: bool
) -> None:
    """As far as the population has stars: the spline's ends run on without any."""
    structure = population.model.structure
    draws = population.posterior["coefficients"][:, :, index - 1]
    share = np.exp(structure.tables(population.parameters()).log_node_weights).cumsum()
    drawn = (share > 0.004) & (share < 0.99) & (structure.nodes <= np.nanmax(colors, initial=structure.knots[0]))
    curves = draws.reshape(-1, structure.basis.shape[1])[:1000] @ structure.basis[drawn].T
    low, middle, high = np.quantile(curves, [0.05, 0.5, 0.95], axis=0)
    kinds = (0, "-", "single sequence"), (structure.binary_offset[index], "--", "binary sequence")
    for offset, style, label in kinds[: 1 + binaries]:
        ax.fill_between(structure.nodes[drawn], low + offset, high + offset, color="black", alpha=0.15, lw=0, zorder=3)
        ax.plot(
            structure.nodes[drawn],
            middle + offset,
            style,
            color="black",
            lw=0.9,
            label=label if labelled else None,
            zorder=3,
        )


def color_magnitude(ax: Axes, result: Fit, band: str | None = None, dereddened: bool = False) -> None:
    """The members, as observed over the field or dereddened, with both sequences (90% bands) and the reddening vector.

    >>> color_magnitude(Figure().add_subplot(), result)
    """
    features, catalog = result.model.features, result.catalog
    if not features.color or band not in (None, *features.bands):
        raise InputError(
            f"This run has no colour-magnitude diagram in that band; its bands are: {', '.join(features.bands) or 'none'}."
        )
    index = 1 + features.bands.index(band) if band else catalog.reference_band
    name = features.photometry[index]
    chosen = np.asarray(result.members["member"])
    x, y = (
        (np.asarray(result.members[f"{each}_dereddened"]) for each in ("color", name))
        if dereddened
        else catalog.photometry[:, [0, index]].T
    )
    limits = [span(x[chosen], 0.001, 0.12), span(y[chosen & np.isfinite(x)], margin=0.1)]
    if not dereddened:
        backdrop(ax, x[~chosen & result.sampled], y[~chosen & result.sampled], limits)
    draw_members(ax, result, x, y)
    for number, population in enumerate(result.populations, 1):
        if dereddened and model_curve(population, name) is not None:
            _stellar_model(ax, population, name, number == 1)
        else:
            _sequences(
                ax,
                population,
                index,
                x[chosen & (result.members["population"] == number)],
                number == 1,
                len(result.populations) == 1,
            )
    reddening_arrow(ax, limits, np.array(features.reddening)[[0, index]], (0.06, 0.75))
    prefix = "Dereddened " if dereddened else ""
    ax.set(
        xlabel=prefix + feature_label(features, "color"),
        ylabel=prefix + feature_label(features, name),
        xlim=limits[0],
        ylim=limits[1][::-1],
    )
    legend(ax)


def sky_axes(ax: Axes, result: Fit) -> tuple[np.ndarray, np.ndarray, list[tuple[float, float]]]:
    """Labels `ax` for the sky, and returns the sources' places on it and its limits."""
    data = result.catalog.data
    if "ra" not in data and "sky_x" not in data:
        raise InputError("This catalogue has no positions.")
    x, y = (data["ra"], data["dec"]) if "ra" in data else (data["sky_x"], data["sky_y"])
    middle = np.angle(np.nanmean(np.exp(1j * np.radians(x))), deg=True)
    x = (x - middle + 180) % 360 - 180 + (middle % 360 if "ra" in data else middle)  # no seam at RA = 0
    limits = [span(x, margin=0.01), span(y, margin=0.01)]
    labels = (
        ("Right ascension [deg]", "Declination [deg]") if "ra" in data else ("Offset east [deg]", "Offset north [deg]")
    )
    ax.set(
        xlabel=labels[0],
        ylabel=labels[1],
        xlim=limits[0][::-1],
        ylim=limits[1],
        aspect=1 / max(np.cos(np.radians(np.mean(limits[1]))), 0.1),
    )
    if "ra" in data:
        ax.xaxis.set_major_formatter(lambda value, _: f"{round(value, 6) % 360:g}")
    return x, y, limits


def sky(ax: Axes, result: Fit) -> None:
    """The members over the mean av_max or, without extinction, over the field.

    >>> sky(Figure().add_subplot(), result)
    """
    x, y, limits = sky_axes(ax, result)
    data = result.catalog.data
    chosen = np.asarray(result.members["member"])
    placed = np.isfinite(x + y + data.get("av_max", 0))
    if placed.any() and np.ptp(result.catalog.av_max) > 0:
        bins = int(np.clip(np.sqrt(placed.sum()) / 3, 5, 100))
        sums, counts = (
            np.histogram2d(x[placed], y[placed], bins, limits, weights=each)[0].T
            for each in (data["av_max"][placed], None)
        )
        image = sums / np.where(counts, counts, np.nan)
        shown = ax.imshow(
            image,
            "Greys",
            origin="lower",
            extent=(*limits[0], *limits[1]),
            vmin=0,
            vmax=1.4 * np.nanmax(image),
            interpolation="nearest",
        )
        ax.figure.colorbar(shown, ax=ax, label="av_max [mag]", shrink=0.8)
    else:
        backdrop(ax, x[~chosen & result.sampled], y[~chosen & result.sampled], limits)
    draw_members(ax, result, x, y)
    sky_axes(ax, result)  # an image resets the limits and the aspect
    legend(ax)


def density_band(ax: Axes, density: Density, color: str, label: str) -> None:
    """The mean of density draws, and their central 90%."""
    grid, draws = density
    ax.fill_between(grid, *np.quantile(draws, [0.05, 0.95], axis=0), color=color, alpha=0.25, lw=0)
    ax.plot(grid, draws.mean(0), color=color, lw=1.1, label=literal(label))


def distribution(
    ax: Axes, result: Fit, feature: str, posterior: Density | None = None, prior: Density | None = None
) -> None:
    """One feature's population density, prior against posterior. Densities from `density_draws` may be passed in.

    >>> distribution(Figure().add_subplot(), result, "pmra")
    """
    posterior = posterior or result.density_draws()[feature]
    density_band(ax, prior or result.density_draws(prior=True)[feature], GREEN, "prior")
    density_band(ax, posterior, VERMILION, "posterior")
    ax.set(
        xlabel=feature_label(result.model.features, feature),
        ylabel="Density",
        ylim=(0, 1.2 * np.quantile(posterior[1], 0.95, axis=0).max()),
    )


def probabilities(ax: Axes, result: Fit) -> None:
    """The histogram of membership probabilities, with the threshold.

    >>> probabilities(Figure().add_subplot(), result)
    """
    counts, edges = np.histogram(result.members["p_member"], 25, (0, 1))
    if result.even is not None:  # the rows that were left out are all unlikely
        counts[0] += result.summary["n_sources"] - len(result.members)
    ax.stairs(counts, edges, fill=True, color=BLUE)
    ax.axvline(result.config.threshold or 0, color="black", ls="--", lw=0.9, label="threshold")
    ax.set(xlabel="Membership probability", ylabel="Sources", yscale="log", xlim=(0, 1), ylim=(0.5, None))
    legend(ax)


def field_sample(result: Fit) -> Table:
    """Synthetic field stars, with the real catalogue's errors and gaps."""
    catalog, truth = synthetic_catalog(result, sources=40_000)
    return catalog[truth["true_member"] == 0]


def field_against_data(ax: Axes, result: Fit, feature: str, sample: Table | None = None) -> None:
    """One feature of the catalogue, weighted by 1 - p, against a `field_sample` of the field model.

    >>> field_against_data(Figure().add_subplot(), result, "pmra")
    """
    features = result.model.features
    values = result.catalog.data[feature]
    drawn = np.asarray(
        (field_sample(result) if sample is None else sample)[features.color_name if feature == "color" else feature]
    )
    limits = span(values, 0.005)
    stands_for = result.sampled * result.summary["n_sources"] / result.sampled.sum()
    counts, edges = np.histogram(
        values,
        int(np.clip(np.sqrt(np.isfinite(values).sum()), 10, 50)),
        limits,
        weights=(1 - np.asarray(result.members["p_member"])) * stands_for,
    )
    model = np.histogram(drawn, edges)[0]
    ax.stairs(counts, edges, fill=True, color="#cccccc", label="data")
    ax.stairs(model * counts.sum() / max(model.sum(), 1), edges, color=VERMILION, lw=1.1, label="field model")
    ax.set(xlabel=feature_label(features, feature), ylabel="Sources")


def trace(ax: Axes, result: Fit, parameter: str) -> None:
    """Each chain's draws of one of the summary's parameters, or of the log density `lp`.

    >>> trace(Figure().add_subplot(), result, "pmra")
    """
    for index, chain in enumerate((result.posterior | result.sample_stats)[parameter]):
        ax.plot(chain, color=CYCLE[index % len(CYCLE)], lw=0.6)
    for row in np.nonzero(result.sample_stats.get("diverging", np.zeros((0, 0))))[1][:200]:
        ax.axvline(row, ymax=0.06, color=GREY, lw=0.8)
    unit = result.summary["parameters"].get(parameter, {}).get("unit")
    ax.set(
        xlabel="Draw",
        ylabel=("log density" if parameter == "lp" else parameter.replace("_", " ")) + (f" [{unit}]" if unit else ""),
    )
