"""The methods and the acknowledgements in LaTeX, made from the runs' own records.

What a run cannot know is a placeholder: capitals in square brackets.
"""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence

from ...catalog.catalog import unit_of
from ...catalog.columns.bands import FAINTEST_BP, extinction_law, extinction_ratio
from ...catalog.gaia.calibration import FLOORS, MAX_RUWE, QUASAR_ZERO_POINTS
from ...stars.dust import gaia
from .gathering import Run
from .latex import escaped

PLACEHOLDER = re.compile(r"\[[A-Z][A-Z ,]{5}[^\]]*\]")
_RELEASES = {
    "dr2": r"Gaia DR2 \citep{Gaia2016,Gaia2018}",
    "dr3": r"Gaia DR3 \citep{Gaia2016,Gaia2023}",
    "dr4": r"Gaia DR4 \citep{Gaia2016} [CITE THE PAPER OF THAT RELEASE]",
}
_MODELS = {
    "PARSEC": "Bressan2012",
    "MIST": "Choi2016",
    "BHAC15": "Baraffe2015",
    "BaSTI": "Hidalgo2018",
    "SPOTS": "Somers2020",
}
_CORRECTIONS = {  # by the keys of a Treatment's corrections
    "source_zero_point": r"We subtracted each source's parallax zero point \citep{Lindegren2021}.",
    "file_zero_point": "We subtracted the parallax bias that the archive gives for each source.",
    "frame_spin": r"We corrected the proper motions of stars brighter than $G = 13$ \citep{CantatGaudin2021}.",
    "small_errors": (
        r"We widened the errors of the parallaxes by a factor that depends on magnitude \citep{ElBadry2021}, and "
        "applied the same factor to those of the proper motions, for which it was not calibrated."
    ),
    "ruwe": f"We widened the astrometric errors of sources with a RUWE above {MAX_RUWE}, by up to three times.",
    "unreliable_astrometry": "We tripled the errors of astrometry that the archive flags as unreliable.",
    "radial_velocities": (
        r"We corrected the radial velocities of cool stars \citep{Katz2023} and of hot stars \citep{Blomme2023} for "
        "their trends with magnitude."
    ),
    "flux_excess": r"We left out BP and RP where their flux excess is abnormal \citep{Riello2021}.",
    "unreliable_photometry": "We left out the G magnitudes that the archive flags as unreliable.",
    "earlier": "The table had already been corrected for Gaia's known errors [STATE THOSE CORRECTIONS].",
}
_QUANTITIES = {
    "pmra": "the proper motions",
    "pmdec": "the proper motions",
    "parallax": "the parallaxes",
    "radial_velocity": "the radial velocities",
    "color": "the colour",
}
_CITATION = re.compile(r" ?\\citep\{([\w,]+)\}")
_GAIA_CREDIT = (
    "This study rests on measurements by Gaia, a mission of the European Space Agency (ESA), which the Gaia Data "
    "Processing and Analysis Consortium (DPAC) turned into a catalogue [ADD THE OFFICIAL WORDING FROM "
    r"\texttt{https://www.cosmos.esa.int/\allowbreak{}web/\allowbreak{}gaia-users/\allowbreak{}credits}]."
)
_TWOMASS_CREDIT = (
    "Its infrared magnitudes come from the Two Micron All Sky Survey (2MASS) [ADD THE OFFICIAL WORDING FROM "
    r"\texttt{https://www.ipac.caltech.edu/\allowbreak{}2mass/\allowbreak{}releases/\allowbreak{}allsky/\allowbreak{}faq.html}]."
)


def _listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _bands(bands: Sequence[str]) -> str:
    return _listed([escaped(band) for band in bands])


def _twomass_bands(run: Run) -> list[str]:
    return [
        band for band in run.bands if re.search(r"(?i)2mass|tmass|^(j|h|ks?)_m$", run.summary["columns"].get(band, ""))
    ]


def _sources(run: Run) -> Iterator[str]:
    release = run.summary["gaia_release"]
    twomass = _twomass_bands(run)
    gaias = [band for band in run.bands if band in gaia.BANDS and release]
    subject = f"The astrometry and the photometry in {_bands(gaias)} are" if gaias else "The astrometry is"
    if run.treatment.release_assumed:
        yield rf"{subject} from Gaia [STATE AND CITE THE DATA RELEASE] \citep{{Gaia2016}}."
        if run.config.gaia_corrections:
            yield f"The catalogue does not name its release, and we assumed {release.upper()} in correcting it."
    else:
        yield f"{subject} from {_RELEASES[release] if release else '[NAME AND CITE THE SOURCE]'}."
    if twomass:
        yield rf"The photometry in {_bands(twomass)} is from 2MASS \citep{{Skrutskie2006}}."
    others = [band for band in run.bands if band not in (*gaias, *twomass)]
    if others:
        yield f"The photometry in {_bands(others)} is from [NAME AND CITE THE SURVEY]."


def _corrections(run: Run) -> Iterator[str]:
    release = run.summary["gaia_release"]
    config = run.config
    done = run.treatment.corrections
    if "own_zero_point" in done:
        is_number = isinstance(config.parallax_offset, float)
        yield f"We subtracted {f'${config.parallax_offset:g}$~mas' if is_number else 'our own zero points'} from the parallaxes."
    if "quasar_zero_point" in done:
        source = "Lindegren2018" if release == "dr2" else "Lindegren2021"
        yield rf"We subtracted the quasars' parallax zero point of ${QUASAR_ZERO_POINTS[release]}$~mas \citep{{{source}}}."
    yield from (text for name, text in _CORRECTIONS.items() if name in done)
    if release and not config.gaia_corrections and "earlier" not in done:
        yield "We did not apply the published corrections to Gaia's measurements and errors."
    if config.gaia_quality and "BP" in run.bands:
        yield f"We left out BP where it is fainter than {FAINTEST_BP:g}~mag."


def _errors(run: Run) -> Iterator[str]:
    release = run.summary["gaia_release"]
    config = run.config
    used = {
        *run.features.astrometry,
        *run.bands,
        *(["color"] if run.bands else ()),
        *(["radial_velocity"] if run.uses_velocities else ()),
    }
    assumed = [
        f"{error:.2g}~{unit_of(role)} for {_QUANTITIES.get(role, escaped(role))}"
        for role, error in run.treatment.assumed_errors.items()
        if role in used
    ]
    if assumed:
        yield f"Where the catalogue gives no errors, we assumed {_listed(list(dict.fromkeys(assumed)))}."
    hidden = run.treatment.unmeasurable
    if hidden:
        which = "velocity dispersion" if "velocity_dispersion" in hidden else "dispersion of the parallaxes"
        yield f"The intervals rest on these assumed errors, and we give no {which}."
    if config.astrometric_error_floor:
        yield f"We added {config.astrometric_error_floor:g}~mas, or mas/yr, in quadrature to the astrometric errors."
    if config.photometric_error_floor and run.bands:
        yield f"We added {config.photometric_error_floor:g}~mag in quadrature to the photometric errors."
    if release and run.summary["parameters"]["pmra"]["systematic"]:
        floor = FLOORS[release]
        source = "Lindegren2018" if release == "dr2" else "Vasiliev2021"
        borrowed = ", which were measured in EDR3 and only stand in for DR4's own" if release == "dr4" else ""
        yield (
            f"The intervals allow for systematic errors of {floor.parallax:g}~mas in a mean parallax and "
            rf"{floor.proper_motion:g}~mas/yr in a mean proper motion{borrowed} \citep{{{source}}}."
        )


def _membership(run: Run) -> Iterator[str]:
    summary = run.summary
    config = run.config
    features = run.features
    version = escaped(summary["versions"]["miectorch"])
    relation = "with its additions switched off, to fit" if config.paper else "which extends"
    yield rf"We used miectorch {version}, {relation} the Bayesian model Miec \citep{{Olivares2021}}."
    used = ["proper motions"]
    used += ["parallaxes"] if "parallax" in features.astrometry else []
    used += ["positions"] if run.has_phase_space else []
    used += ["radial velocities"] if run.uses_velocities else []
    used += [f"photometry ({escaped(features.color_name)}, {_bands(features.bands)})"] if features.color else []
    if summary["members_only"]:
        yield f"The sources were taken as a list of members, with a few strays in place of a fitted field, and modelled by their {_listed(used)}."
    else:
        yield f"It models the cluster and the field by their {_listed(used)}, allowing for errors and missing values."
    if len(summary["populations"]) > 1:
        how_many = ", as many as the data supported" if config.populations == "auto" else ""
        yield f"Several populations were fitted{how_many}, and each one's intervals hold the others fixed."
        yield "A source's probability is the sum over the populations, and it is assigned to the likeliest."
    reach = " plus its standard deviation" if config.paper else ""
    yield f"A source counts as a member if its probability{reach} is above {config.threshold:g}."


def _extinction(run: Run) -> Iterator[str]:
    config = run.config
    release = run.summary["gaia_release"]
    if run.is_dust_free:
        yield "We assumed that there is no extinction."
        return
    if run.is_dust_free is not None:
        is_number = isinstance(config.av_max, float)
        limit = f"$A_V = {config.av_max:g}$~mag" if is_number else "the value in [NAME AND CITE THE MAP]"
        softly = ", except in a fitted share of the members" if run.methods_of("av_excess_fraction") else ""
        yield f"Each source's extinction had an upper limit of {limit}{softly}."
    if run.methods_of("av") and not run.methods_of("log_age"):
        yield r"Extinctions were measured against the colours of dwarfs \citep{Pecaut2013}."
    if run.is_dust_free is None and not run.methods_of("av"):
        return
    laws = defaultdict[str, list[str]](list)
    for band in run.bands:
        laws[extinction_law(band, config)].append(band)
    bands = laws["gaia"]
    if bands:
        scaled = "" if config.rv == 3.1 else rf", scaled to $R_V = {config.rv:g}$ \citep{{Cardelli1989}}"
        is_known = release == "dr3" and not run.treatment.release_assumed
        other = (
            f", although the photometry is {release.upper()}'s" if release and not is_known and release != "dr3" else ""
        )
        yield (
            f"The extinction in {_bands(bands)} follows ESA's colour-dependent law for the passbands of EDR3 "
            rf"\citep{{Danielski2018,Fitzpatrick2019}}{scaled}{other}."
        )
    bands = laws["cardelli"]
    if bands:
        yield rf"The extinction in {_bands(bands)} follows a law with $R_V = {config.rv:g}$ \citep{{Cardelli1989}}."
    bands = laws["wise"]
    if bands:
        yield rf"The extinction in {_bands(bands)} follows a law with $R_V = 3.1$ \citep{{Gordon2023}}."
    for law in sorted(set(laws) - {"gaia", "cardelli", "wise", "given"}):
        yield f"The extinction in {_bands(laws[law])} follows the law of {law.capitalize()}."
    bands = laws["given"]
    if bands:
        ratios = [f"{extinction_ratio(band, config):g} in {escaped(band)}" for band in bands]
        yield f"We fixed the extinction, in units of $A_V$, at {_listed(ratios)}."


def _models(family: str | None, version: str | None) -> str:
    if family is None:
        return "isochrones [NAME AND CITE THEM HERE]"
    return rf"{family} isochrones{f' (version {escaped(version)})' if version else ''} \citep{{{_MODELS[family]}}}"


def _stars(run: Run) -> Iterator[str]:
    config = run.config
    if run.methods_of("log_age"):
        ages = run.summary["ages"]
        models = _models(ages.get("models"), ages.get("grid", {}).get("version"))
        fits_metallicity = any("metallicity_prior" in each for each in run.summary["populations"])
        fitted = ["the age"]
        fitted += [] if run.is_dust_free else ["the extinction and its spread"]
        fitted += ["the metallicity"] if fits_metallicity else []
        fitted += ["the multiplicity", "the mass function"]
        yield f"From the members' photometry and {models} we inferred {_listed(fitted)}, allowing for errors of the models."
        compared = list(run.summary["populations"][0].get("by_models", {}).values())[1:]
        if compared:
            others = _listed([_models(each["models"], each["version"]) for each in compared])
            yield f"We also dated the members with {others}, and our intervals cover the results of all that gave an age."
        if run.isochrone_membership:
            yield "The isochrones also informed the membership, beside a spline that takes over where they miss the stars."
        if run.methods_of("n_white_dwarfs"):
            yield (
                "Blue stragglers and white dwarfs were classes of their own, the latter on cooling tracks "
                r"\citep{Bedard2020} with the masses of an initial-final mass relation \citep{Cummings2018}."
            )
        if fits_metallicity:
            yield "The prior of the metallicity follows the Galaxy's radial gradient, and allows for the halo."
        elif run.methods_of("metallicity"):
            yield f"The metallicity was fixed at {{[}}M/H{{]}} $= {run.summary['parameters'].get('metallicity', {}).get('median', 0):g}$."
        if not config.distance:
            yield "The distance comes from the parallaxes and the isochrones together."
    if config.distance:
        yield f"The distance was fixed at {config.distance:g}~pc."
    if run.methods_of("disc_fraction"):
        yield "A fitted share of the members was allowed an infrared excess."


def _space(run: Run) -> Iterator[str]:
    if run.has_phase_space and run.methods_of("half_number_angle"):
        yield r"Radii come from a core and a halo with ellipsoidal profiles \citep{Plummer1911}, fitted together with the membership."
    elif run.methods_of("half_number_angle"):
        yield r"Radii come from an elliptical profile \citep{Plummer1911}, fitted beside an even spread of co-moving stars."
    if run.methods_of("tidal_radius"):
        yield r"Core and tidal radii are those of King's profile \citep{King1962}, fitted to the members on the sky."
    if run.methods_of("profile_slope"):
        yield r"Where a slope is given, the core radius is that of a power law with a core \citep{Elson1987}."
    if run.methods_of("tail_fraction"):
        yield "Tidal tails were stars that left through the Lagrange points and drifted by Hill's equations."
    if run.methods_of("traceback_age"):
        yield "The traceback age is the time for which the members have expanded freely in the Galaxy's tide."
    if run.methods_of("jacobi_radius"):
        yield r"The Jacobi radius is where the Galaxy's tide overcomes the enclosed mass \citep{King1962}."
    if run.methods_of("rotation"):
        names = {
            "velocity_dispersion": "the velocity dispersion",
            "expansion": "the expansion",
            "rotation": "the rotation",
        }
        found = [words for name, words in names.items() if run.methods_of(name)]
        yield f"A linear velocity field, with perspective taken out, gave {_listed(found)}."


def _intervals(run: Run) -> Iterator[str]:
    summary = run.summary
    yield r"We quote medians and central 90\% intervals."
    on_grid = "grid" in run.methods_of()
    if summary["method"] == "nuts":
        yield (
            rf"The membership model was sampled by {summary['chains']} chains of the No-U-Turn sampler "
            r"\citep{Hoffman2014}, with the field held fixed."
        )
        if "laplace" in run.methods_of():
            yield (
                "The intervals of the fits that follow membership are those of Laplace's approximation, a Gaussian "
                "about the posterior's mode."
            )
    else:
        yield "The intervals are those of Laplace's approximation, a Gaussian about the posterior's mode, and no chains were run."
    if on_grid:
        yield "The age is the exception: its posterior was integrated on a grid."
    if not summary["converged"]:
        yield "The fit did not converge [FIT AGAIN, OR SAY WHY IT CAN BE TRUSTED]."


def _software(run: Run) -> Iterator[str]:
    yield (
        r"The software builds on PyTorch \citep{Paszke2019}, Pyro \citep{Bingham2019}, Astropy \citep{Astropy2022}, "
        r"NumPy \citep{Harris2020} and SciPy \citep{Virtanen2020}."
    )


def _left_out(count: int, reasons: dict[str, str]) -> list[str]:
    names = defaultdict[str, list[str]](list)
    for name, reason in reasons.items():
        names[reason].append(escaped(name))
    sentences = [f"Of the {count + len(reasons)} fields, {count} gave a result."] if reasons else []
    return sentences + [f"We leave out {_listed(own)}, for which {reason}." for reason, own in names.items()]


def methods(runs: list[Run], left_out: dict[str, str]) -> str:
    """A sentence that holds for only some of the `runs` says for how many. `left_out` has the other fields' reasons."""
    parts: tuple[Callable[[Run], Iterator[str]], ...] = (
        _sources,
        _corrections,
        _errors,
        _membership,
        _stars,
        _extinction,
        _space,
        _intervals,
        _software,
    )
    counts = Counter(sentence for part in parts for run in runs for sentence in part(run))
    sentences = [
        text if count == len(runs) else f"{text[:-1]} (in {count} of the {len(runs)} fields)."
        for text, count in counts.items()
    ]
    return "\n".join([*_left_out(len(runs), left_out), *sentences]) + "\n"


def acknowledgements(runs: list[Run]) -> str:
    """The credit that the data's makers ask for; empty if none of the data are known to be theirs."""
    credits = [_GAIA_CREDIT] if any(run.summary["gaia_release"] for run in runs) else []
    if any(map(_twomass_bands, runs)):
        credits.append(_TWOMASS_CREDIT if credits else _TWOMASS_CREDIT.replace("Its", "This study's"))
    elif any({"J", "H", "K", "Ks"} & set(run.bands) for run in runs):
        credits.append("[IF THE INFRARED MAGNITUDES ARE FROM 2MASS, ACKNOWLEDGE IT HERE]")
    return "".join(f"{text}\n" for text in credits)


def cited(text: str) -> list[str]:
    """The keys of the works that `text` cites."""
    return [key for keys in _CITATION.findall(text) for key in keys.split(",")]


def without_markup(text: str) -> str:
    """For the ReadMe."""
    plain = re.sub(r"\\(allowbreak|texttt)", "", _CITATION.sub("", text))
    return re.sub(r"[\\${}]", "", plain).replace("~", " ").replace("\n", " ")
