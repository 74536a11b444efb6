"""The figures of the members' extinction, ages and masses. Each draws on the Axes that it is given."""

import numpy as np
from matplotlib.axes import Axes

from ..errors import InputError
from ..inference.stellar.each_star import describe
from ..inference.stellar.observations import magnitudes
from ..inference.stellar.population import TRUSTED
from ..results import Fit
from ..stars.templates import MASS_BREAK, VISIBLE_RATIO
from .figures import density_band, sky_axes
from .style import (
    BLUE,
    CYCLE,
    GREY,
    ORANGE,
    dots,
    legend,
    literal,
    population_color,
    population_label,
    reddening_arrow,
    span,
    thinned,
)

_COMPARED = {"log_age": "log age [yr]", "av": "A(V) [mag]", "metallicity": "[M/H]"}
_LIMIT_MARKERS, _LONGEST_NAME = {None: "o", "upper": "<", "lower": ">"}, 36
_RESIDUAL_STARS = 300  # for each population


def _own(result: Fit, number: int) -> np.ndarray:
    return np.asarray(result.members["member"] & (result.members["population"] == number))


def _aged(result: Fit) -> list[int]:
    numbers = [number for number, each in enumerate(result.populations, 1) if each.stars and each.stars.has_ages]
    if not numbers:
        raise InputError("This run has no ages. Add them with `miectorch ages`.")
    return numbers


def color_color_bands(result: Fit) -> tuple[str, ...]:
    """The four bands of the colour-colour diagram, x's then y's; none unless there are two in the infrared."""
    stars = result.populations[0].stars
    near = [band for band in stars.family.bands if band in ("J", "H", "K", "Ks")] if stars else []
    if stars is None or len(near) < 2 or stars.family.bands[0] in near:
        return ()
    return "G" if "G" in stars.family.bands else stars.family.bands[0], near[0], near[0], near[-1]


def color_color(ax: Axes, result: Fit) -> None:
    """The members' observed colours, the dust-free locus and the reddening vector.

    >>> color_color(Figure().add_subplot(), result)
    """
    bands = color_color_bands(result)
    stars = result.populations[0].stars
    if not bands or stars is None:
        raise InputError("This run has no stellar model with optical and infrared bands.")

    def colors(light: np.ndarray) -> np.ndarray:
        chosen = light[..., [stars.family.bands.index(band) for band in bands]]
        return (chosen[..., ::2] - chosen[..., 1::2]).T

    rows = thinned(np.asarray(result.members["member"]))
    x, y = colors(magnitudes(result.catalog.take(rows), stars.family.bands)[0])
    disc = result.members["p_disc"][rows] > 0.5
    dots(ax, x[~disc], y[~disc], BLUE, "member")
    if disc.any():
        dots(ax, x[disc], y[disc], ORANGE, "with a disc", "D")
    ax.plot(*colors(stars.single_stars(corrected=False)), color="black", lw=0.9, label="without dust")
    limits = [span(np.append(values, 0), 0.002, 0.1) for values in (x, y)]
    reddening_arrow(ax, limits, colors(stars.family.templates.reddening.mean(0)), (0.1, 0.55))
    ax.set(
        xlabel=literal(f"{bands[0]} − {bands[1]} [mag]"),
        ylabel=literal(f"{bands[2]} − {bands[3]} [mag]"),
        xlim=limits[0],
        ylim=limits[1],
    )
    legend(ax)


def extinction_on_sky(ax: Axes, result: Fit) -> None:
    """The members, coloured by their A_V.

    >>> extinction_on_sky(Figure().add_subplot(), result)
    """
    x, y, _ = sky_axes(ax, result)
    av = np.asarray(result.members["av"])
    rows = thinned(np.asarray(result.members["member"]))
    rows = rows[np.argsort(av[rows])]
    shown = ax.scatter(
        x[rows], y[rows], 6, av[rows], cmap="viridis_r", vmin=0, vmax=span(av[rows], 0.02)[1], lw=0, rasterized=True
    )
    ax.figure.colorbar(shown, ax=ax, label="A(V) [mag]", shrink=0.8)


def extinction_distribution(ax: Axes, result: Fit) -> None:
    """The histogram of each population's A_V.

    >>> extinction_distribution(Figure().add_subplot(), result)
    """
    av = np.asarray(result.members["av"])
    edges = np.linspace(0, max(span(av[result.members["member"]], 0.003)[1], 0.1), 36)
    for number in range(1, len(result.populations) + 1):
        counts = np.histogram(av[_own(result, number)], edges)[0]
        ax.stairs(counts, edges, color=population_color(number), lw=1.3, label=population_label(number))
    ax.set(xlabel="A(V) [mag]", ylabel="Members", xlim=edges[[0, -1]])
    legend(ax)


def residuals_by_mass(ax: Axes, result: Fit) -> None:
    """The members' dereddened colour less the isochrone's own, before its fitted corrections.

    >>> residuals_by_mass(Figure().add_subplot(), result)
    """
    for number in _aged(result):
        population = result.populations[number - 1]
        rows = np.flatnonzero(_own(result, number))
        stars = population.stars
        part = result.catalog.take(rows[:: len(rows) // _RESIDUAL_STARS + 1])
        assert stars is not None
        bands = stars.family.bands
        pair = result.model.features.color
        blue, red = map(bands.index, pair if pair and set(pair) <= set(bands) else (bands[0], bands[-1]))
        found = describe(stars, population.placed(part, result.config.distance))
        residual = magnitudes(part, bands)[0] - found["av"][:, None] * found["ratios"] - found["model"]
        dots(
            ax, found["mass"], residual[:, blue] - residual[:, red], population_color(number), population_label(number)
        )
        single = stars.family.on_sequence
        correction = stars.single_stars() - stars.single_stars(corrected=False)
        ax.plot(10 ** stars.family.log_mass()[single], correction[:, blue] - correction[:, red], color="black", lw=0.9)
    ax.axhline(0, color="black", ls=":", lw=0.7)
    ax.set(
        xlabel="Mass [solar masses]",
        ylabel=literal(f"Residual in {bands[blue]} − {bands[red]} [mag]"),
        xscale="log",
        ylim=(-0.4, 0.4),
    )
    legend(ax)


def age_posterior(ax: Axes, result: Fit) -> None:
    """Each population's age, with the error of the models included.

    >>> age_posterior(Figure().add_subplot(), result)
    """
    for number in _aged(result):
        counts, edges = np.histogram(result.populations[number - 1].posterior["log_age"], 20, density=True)
        ax.stairs(counts, edges, fill=True, alpha=0.6, color=population_color(number), label=population_label(number))
    ax.set(xlabel="log age [yr]", ylabel="Density")
    legend(ax)


def ages_by_models(axes: list[Axes], result: Fit, number: int = 1) -> None:
    """A population's age, extinction and metallicity by each of the compared grids, on an Axes each.

    >>> ages_by_models(list(Figure().subplots(1, 3)), result)
    """
    population = result.summary["populations"][number - 1]
    by_models = population.get("by_models")
    if not by_models:
        raise InputError("This run has only one grid of isochrones. Add more with --compare-isochrones.")
    for ax, (name, label) in zip(axes, _COMPARED.items()):
        reported = population["parameters"].get(name)
        if reported:
            ax.axvspan(reported["low"], reported["high"], color=GREY, alpha=0.15, lw=0)
        for row, (grid, entry) in enumerate(by_models.items()):
            found = entry.get(name)
            if found:
                reach = [[found["median"] - found["low"]], [found["high"] - found["median"]]]
                ax.errorbar(
                    found["median"],
                    row,
                    xerr=reach,
                    fmt=_LIMIT_MARKERS[found.get("limit")],
                    color=CYCLE[row % len(CYCLE)],
                )
            words = literal(grid[:_LONGEST_NAME]) + ("" if found else ": none")
            ax.text(0.03, row - 0.2, words, transform=ax.get_yaxis_transform(), size=8)
        ax.set(xlabel=label, yticks=[], ylim=(len(by_models) - 0.5, -0.7))


def mass_ratios(ax: Axes, result: Fit) -> None:
    """Each population's fitted distribution of mass ratios with its 90% band, and the binaries that show.

    >>> mass_ratios(Figure().add_subplot(), result)
    """
    edges = np.linspace(VISIBLE_RATIO, 1, 5)
    grid = np.linspace(0.1, 1, 46)
    members = result.members
    for number in _aged(result):
        draws = result.populations[number - 1].posterior
        own = _own(result, number)
        color = population_color(number)
        if "mass_ratio_slope" not in draws:
            raise InputError("This run has no mass ratios. Add them with `miectorch ages`.")
        density = grid ** draws["mass_ratio_slope"].reshape(-1, 1)
        density *= draws["multiplicity"].reshape(-1, 1) / np.reshape(np.trapezoid(density, grid), (-1, 1))
        density_band(ax, (grid, density), color, population_label(number) if len(result.populations) > 1 else "fit")
        is_seen = own & np.asarray(members["p_binary"] > 0.5)
        counts = np.histogram(members["q"][is_seen], edges)[0] / np.diff(edges) / max(own.sum(), 1)
        ax.stairs(counts, edges, color=color, ls="--", label="binaries that show" if number == 1 else None)
    ax.set(xlabel="Mass ratio", ylabel="Share of the systems, per unit of ratio", xlim=(0.1, 1), ylim=(0, None))
    legend(ax)


def mass_function(ax: Axes, result: Fit) -> None:
    """The systems seen, the corrected counts with their 90% intervals, and the fitted broken power law.

    >>> mass_function(Figure().add_subplot(), result)
    """
    for number in _aged(result):
        assert result.mass_function is not None
        bins = result.mass_function[result.mass_function["population"] == number]
        color = population_color(number)
        low, high, count = (np.asarray(bins[name]) for name in ("mass_low", "mass_high", "count"))
        mass = np.sqrt(low * high)
        width = np.log10(high / low)
        shown = count > 0.3
        ax.stairs(
            bins["seen"] / width,
            np.append(low, high[-1]),
            color=color,
            alpha=0.5,
            label="seen" if number == 1 else None,
        )
        trusted = np.asarray(bins["completeness"]) >= TRUSTED
        for rows, face, label in (
            (shown & trusted, color, "corrected"),
            (shown & ~trusted, "white", "under half complete"),
        ):
            reach = np.array([count - bins["low"], bins["high"] - count])[:, rows] / width[rows]
            ax.errorbar(
                mass[rows],
                (count / width)[rows],
                reach,
                fmt="o",
                ms=4,
                color=color,
                mfc=face,
                label=label if number == 1 else None,
            )
        slopes = [
            np.median(result.populations[number - 1].posterior[name]) for name in ("low_mass_slope", "mass_slope")
        ]
        law = (mass / MASS_BREAK) ** (1 + np.where(mass < MASS_BREAK, *slopes))
        scale = np.sum(bins["seen"]) / (law * width * bins["completeness"]).sum()
        ax.plot(mass, scale * law, color="black", lw=0.8, label="fit" if number == 1 else None)
    ax.set(
        xlabel="Mass of the primary [solar masses]",
        ylabel="Systems per dex",
        xscale="log",
        yscale="log",
        ylim=(1, None),
    )
    legend(ax)
