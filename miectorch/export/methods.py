"""A paragraph of methods in LaTeX, made from what the runs really did."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterator

from ..catalog.gaia.calibration import FLOORS
from ..dust import gaia
from .gathering import Run
from .latex import escaped

_RELEASES = {"dr2": "Gaia2016,Gaia2018", "dr3": "Gaia2016,Gaia2023", "dr4": "Gaia2016"}
_MODELS = {"PARSEC": "Bressan2012", "MIST": "Choi2016", "BHAC15": "Baraffe2015", "BaSTI": "Hidalgo2018"}
# By the words of the run's note on Gaia.
_CORRECTIONS = {
    "zero point per source": r"subtracted each source's parallax zero point \citep{Lindegren2021}",
    "bright stars' proper motions": r"corrected the proper motions of bright stars \citep{CantatGaudin2021}",
    "errors that are too small": r"widened the errors that are known to be too small \citep{ElBadry2021}",
    "RUWE": "widened the errors of sources with a RUWE above 1.4",
}
_CITATION = re.compile(r" ?\\citep\{([\w,]+)\}")


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _data(run: Run) -> Iterator[str]:
    release, notes, config = run.summary["gaia_release"], run.summary["notes"], run.config
    if release:
        yield f"The astrometry is from Gaia {release.upper()} \\citep{{{_RELEASES[release]}}}."
    if any(re.search(r"(?i)2mass|^(j|h|ks?)_m$", run.summary["columns"].get(band, "")) for band in run.bands):
        yield r"The infrared photometry is from 2MASS \citep{Skrutskie2006}."
    told = next((note.partition("Corrected:")[2] for note in notes if "Corrected:" in note), "")
    done = [text for words, text in _CORRECTIONS.items() if words in told]
    if config.parallax_offset is not None:
        own = isinstance(config.parallax_offset, str)
        done.append(
            "subtracted "
            + ("our own zero points" if own else f"${config.parallax_offset:g}$~mas")
            + " from the parallaxes"
        )
    elif release == "dr2" and "zero point" in told:
        done.append(r"subtracted the quasars' parallax zero point \citep{Lindegren2018}")
    if "bias in the file" in told:
        done.append("subtracted the archive's parallax bias")
    if release and config.gaia_corrections and "flux_excess" in run.summary["columns"] and release == "dr3":
        done.append(r"left out BP and RP where their flux excess is abnormal \citep{Riello2021}")
    if done:
        yield f"We {_listed(done)}."
    if release and run.summary["parameters"]["pmra"]["systematic"]:
        floor, source = FLOORS[release], "Lindegren2018" if release == "dr2" else "Vasiliev2021"
        yield (
            f"The mean parallaxes and proper motions carry systematic errors of {floor.parallax:g}~mas and "
            f"{floor.proper_motion:g}~mas per year \\citep{{{source}}}."
        )


def _membership(run: Run) -> Iterator[str]:
    summary, config = run.summary, run.config
    version = escaped(summary["versions"]["miectorch"])
    yield f"We used miectorch {version}, which extends the Bayesian model Miec \\citep{{Olivares2021}}."
    used = ["proper motions", *["parallaxes"] * ("parallax" in summary["parameters"])]
    used += ["radial velocities"] * ("radial_velocity" in run.catalog_columns)
    used += (
        [f"the colour {escaped(config.color)} with {escaped(', '.join(config.bands or ()))}"]
        if config.color and config.photometry
        else []
    )
    if summary["members_only"]:
        yield f"The sources were taken as a list of members, with no field, and modelled by their {_listed(used)}."
    else:
        yield f"It fits cluster and field together, from {_listed(used)}, allowing for errors and missing values."
        yield f"Sources with a probability above {config.threshold:g} count as members."
    if summary["method"] == "nuts":
        yield rf"The membership model was sampled by {summary['chains']} chains of the No-U-Turn sampler \citep{{Hoffman2014}}."
    else:
        yield "The posterior of the membership model was taken as a Gaussian about its mode (Laplace's approximation)."


def _stars(run: Run) -> Iterator[str]:
    summary, config, found = run.summary, run.config, run.summary["parameters"]
    if "av_max" in run.catalog_columns:
        yield "Each source's extinction was bounded by an upper limit that we supplied."
    if "log_age" in found:
        family = summary["ages"].get("models")
        models = (
            f"{family} isochrones \\citep{{{_MODELS[family]}}}" if family else "isochrones (NAME AND CITE THEM HERE)"
        )
        fitted = [
            "age",
            "the extinction and its spread",
            *["metallicity"] * ("metallicity_prior" in summary["populations"][0]),
        ]
        fitted += [*["distance"] * (not config.distance), "multiplicity", "the mass function"]
        yield f"From the members' magnitudes and {models} we inferred {_listed(fitted)}, allowing for errors of the models."
        if "metallicity_prior" in summary["populations"][0]:
            yield "The prior of the metallicity follows the Galaxy's radial gradient."
    elif "av" in found:
        yield r"Extinctions were measured against the colours of dwarfs \citep{Pecaut2013}."
    if config.distance:
        yield f"The distance was fixed at {config.distance:g}~pc."
    if "av" in found or "av_max" in run.catalog_columns:
        law = f"The extinction law has $R_V = {config.rv:g}$ \\citep{{Cardelli1989}}"
        own = config.gaia_law and not set(gaia.BANDS).isdisjoint(run.bands)
        yield (
            law
            + r", and Gaia's bands follow ESA's colour-dependent law \citep{Danielski2018,Fitzpatrick2019}" * own
            + "."
        )


def _space(run: Run) -> Iterator[str]:
    found = run.summary["parameters"]
    if "half_number_angle" in found:
        yield r"Radii come from an elliptical profile \citep{Plummer1911}, fitted beside an even spread of co-moving stars."
    if "jacobi_radius" in found:
        yield r"The Jacobi radius is where the Galaxy's tide overcomes the enclosed mass \citep{King1962}."
    if "rotation" in found:
        yield "The velocity dispersion was fitted together with expansion and rotation, with perspective taken out."


def _closing(run: Run) -> Iterator[str]:
    yield r"We quote medians and central 90\% intervals."
    yield (
        r"The software builds on PyTorch \citep{Paszke2019}, Pyro \citep{Bingham2019}, Astropy \citep{Astropy2022}, "
        r"NumPy \citep{Harris2020} and SciPy \citep{Virtanen2020}."
    )


def methods(runs: list[Run]) -> str:
    """A sentence that holds for only some of the `runs` says for how many."""
    parts: tuple[Callable[[Run], Iterator[str]], ...] = (_data, _membership, _stars, _space, _closing)
    counts = Counter(sentence for part in parts for run in runs for sentence in part(run))
    sentences = [
        text if count == len(runs) else f"{text[:-1]} (in {count} of the {len(runs)} fields)."
        for text, count in counts.items()
    ]
    return "\n".join(sentences) + "\n"


def cited(text: str) -> list[str]:
    """The keys of the works that `text` cites."""
    return [key for keys in _CITATION.findall(text) for key in keys.split(",")]


def without_markup(text: str) -> str:
    """For the ReadMe."""
    return re.sub(r"[\\${}]", "", _CITATION.sub("", text)).replace("~", " ").replace("\n", " ")
