"""The one description of a fit. Flags, TOML files and keyword arguments all fill it."""

import os
import tomllib
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import tomli_w

from ._support.files.textfile import decode
from ._support.records import to_plain
from ._support.settings import check_range, convert, describe, suggestion
from .errors import InputError

ADDITIONS = (
    "field_extinction",
    "field_coupling",
    "source_prior",
    "off_sequence",
    "shared_scatter",
    "av_excess",
    "color_basis",
    "parallax",
    "physical_widths",
    "space_motion",
    "radial_velocity",
    "measure_extinction",
    "discs",
    "gaia_law",
    "gaia_quality",
    "gaia_corrections",
    "isochrone_membership",
    "tails",
)
"""The switches that `paper` turns off."""

READING, SEARCH, FIELD, MODEL, STARS, COMPUTING = GROUPS = (
    "reading the catalogue",
    "the search",
    "the field",
    "the model",
    "extinction, discs, ages and masses",
    "sampling and computing",
)
EXCLUSIVE = (("center", "members"), ("av_max", "extinction_map"))
PATHS = ("members", "extinction_map", "isochrones")
GRID_NAMES = ("parsec", "mist", "bhac15", "spots")
MAX_AV = 1000.0  # mag
AS_GIVEN = "_as_given"  # ends the role of a column that is read as plain numbers, for a part of the user's own

CLASSIFY_SETTINGS = (
    "columns",
    "av_max",
    "av_min",
    "extinction_map",
    "map_scale",
    "map_frame",
    "map_column",
    "table",
    "parallax_offset",
    "gaia_release",
    "astrometric_error_floor",
    "photometric_error_floor",
    "threshold",
    "device",
    "backend",
    "threads",
)
"""What may differ from the fit when it classifies another catalogue."""

MAX_POPULATIONS = 200
AGES_SETTINGS = (
    "metallicity",
    "distance",
    "magnitude_limits",
    "discs",
    "seed",
    "threads",
    "report",
    "device",
    "compare_isochrones",
    "profile",
)
"""What may differ from the fit when ages are added to it."""


def _setting(group: str, default: Any, help: str, *limits: float) -> Any:
    """A setting that takes numbers gives the lowest and the highest as its `limits`."""
    metadata = {"help": help, "range": limits or None, "group": group}
    if isinstance(default, dict):
        return field(default_factory=dict, metadata=metadata)
    return field(default=default, metadata=metadata)


_reading, _search, _field, _model, _stars, _computing = (partial(_setting, group) for group in GROUPS)


@dataclass(frozen=True)
class Config:
    """Every setting of a fit; None means "choose from the data". Each field's `help` metadata describes it.

    >>> Config(method="laplace").updated(seed=3).seed
    3
    """

    color: str | None = _reading(
        None, "colour as BLUE-RED, such as i-K (default: BP-RP, G-RP if many lack BP, or the widest well-observed one)"
    )
    bands: tuple[str, ...] | None = _reading(None, "magnitudes to model, such as Y,J,H,K (default: the best observed)")
    columns: dict[str, str] = _reading({}, "the column for a role, such as pmra=mu_x, K=Kmag3 or K_error=dK")
    wavelengths: dict[str, float] = _reading(
        {}, "a band's effective wavelength in angstrom, such as F814W=8040", 1, 1e8
    )
    extinction_ratios: dict[str, float] = _reading({}, "a band's A/A_V, such as I1=0.06, in place of the law's", 0, 20)
    parallax: bool = _reading(True, "model the parallax, if the catalogue has one")
    photometry: bool = _reading(True, "model the photometry, if the catalogue has a colour")
    av_max: float | str | None = _reading(
        None, "upper limit on A_V: a column or a number (default: column av_max); 0 assumes no dust", 0, MAX_AV
    )
    av_min: float | str | None = _reading(
        None, "lower limit on A_V: a column or a number (default: av_min, or 0)", 0, MAX_AV
    )
    rv: float = _reading(3.1, "R_V of the Cardelli extinction law", 1, 10)
    extinction_map: str | Callable | None = _reading(None, "FITS image or HEALPix map that gives av_max")
    map_scale: float | None = _reading(None, "A_V per unit of the map, such as 2.742 for SFD's E(B-V)", 1e-30, 1e9)
    map_frame: Literal["galactic", "icrs"] | None = _reading(None, "frame of a HEALPix map (default: its header's)")
    astrometric_error_floor: float = _reading(0.0, "added in quadrature to astrometric errors, mas/yr and mas", 0, 1000)
    photometric_error_floor: float = _reading(0.0, "added in quadrature to magnitude errors, mag", 0, 10)

    center: tuple[float, float] | tuple[tuple[float, float], ...] | None = _search(
        None, "a population's pmra and pmdec in mas/yr; repeat for several (default: search)", -2e4, 2e4
    )
    members: str | None = _search(None, "a table or list of the ids of known members, to start from")
    preset: Literal["pleiades-dance"] | None = _model(None, "use the paper's priors, knots and features")
    paper: bool = _model(False, "fit the paper's model: switch off all that miectorch adds to it")
    field_extinction: bool = _field(True, "redden the field model by a fitted fraction of av_max")
    field_coupling: bool = _field(True, "let the field's photometry depend on its astrometry, if the data ask for it")
    source_prior: bool = _model(True, "let the membership prior depend on av_max, sky position and having a colour")
    sky: bool = _model(True, "let the membership prior depend on the distance from the cluster's centre")
    off_sequence: bool = _model(True, "allow members off the sequence: giants, white dwarfs, discs, bad photometry")
    shared_scatter: bool | None = _model(
        None,
        "fit a scatter that moves all of a member's magnitudes together (default: for a thick sequence with parallaxes)",
    )
    av_excess: bool = _model(True, "let a fitted share of the members be more extincted than av_max")
    color_basis: bool = _model(True, "model the colours by many fixed Gaussians, not by a few free ones")
    physical_widths: bool = _model(True, "limit the cluster's widths: in km/s and pc, or else by its seeds'")
    velocity_dispersion: float | None = _model(
        None, "soft limit on the velocity dispersion, km/s (default: follows the cluster)", 1e-3, 1e4
    )
    depth: float | None = _model(
        None, "soft limit on the depth (one sigma), pc (default: follows the cluster)", 1e-3, 1e6
    )
    binaries: Literal["simplified", "basic"] = _model("simplified", "basic gives binaries their own astrometry")
    informative_prior: bool = _model(False, "use the paper's informative astrometric prior for the Pleiades")
    av_steps: int | None = _model(None, "sum over this many extinctions, as the paper's 20; very slow", 1, 1000)
    color_nodes: int | None = _model(None, "steps of the colour integral (default: as many as needed)", 8, 20_000)
    knots: tuple[float, ...] | None = _model(
        None, "spline knots in mag; the first and last set the colour range", -50, 50
    )
    astrometry_components: int | None = _model(None, "Gaussians in the cluster's astrometry (default: 1 to 3)", 1, 8)
    color_components: int | None = _model(None, "Gaussians in the cluster's colours (default: 1 to 20)", 1, 40)
    field_components: int = _field(40, "most Gaussians that BIC may give each field mixture", 1, 200)
    field_sample: int | None = _field(
        None, "most sources on which BIC chooses the field's size (default: 200,000)", 100, 10**9
    )
    threshold: float | None = _model(None, "probability that makes a member (default: 0.5; 0.68 with paper)", 0, 1)

    method: Literal["nuts", "laplace"] = _computing(
        "nuts", "nuts samples the posterior; laplace approximates it, faster"
    )
    thorough: bool = _computing(False, "run four chains to R-hat 1.01 and ESS 400, for publishing parameters")
    chains: int | None = _computing(None, "NUTS chains (default: 2, or 4 when thorough)", 2, 256)
    max_draws: int | None = _computing(None, "cap on draws per chain (default: 2000, or 5000 when thorough)", 8, 10**9)
    seed: int = _computing(0, "seed of every random choice", 0, 2**63 - 1)
    device: Literal["cpu", "cuda"] | None = _computing(
        None, "where to compute (default: a GPU if there is one and the catalogue is large)"
    )
    backend: Literal["cpu-kernel", "triton", "torch"] | None = _computing(
        None, "back end (default: the device's fastest)"
    )
    threads: int | None = _computing(None, "most CPU threads to use (default: all that this process may)", 1, 4096)
    split: Literal["auto", "sources", "chains"] = _computing("auto", "what torchrun's ranks share out while sampling")

    # New settings go last, so that the others keep their places as arguments.
    populations: int | Literal["auto"] = _search(
        1, "how many populations to fit, or auto for as many as the data support", 1, MAX_POPULATIONS
    )
    space_motion: bool = _model(True, "give each population one velocity in space, not one proper motion")
    radial_velocity: bool = _reading(True, "use radial velocities, if the catalogue has them")
    parallax_offset: float | str | None = _reading(
        None, "subtracted from each parallax in place of Gaia's zero point: a column, or a number in mas", -5, 5
    )
    gaia_quality: bool = _reading(True, "distrust Gaia's BP beyond 20.3 mag, and flag a RUWE above 1.4")
    table: int | str | None = _reading(
        None, "the table of a file that has several: its name, or its number from 1", 1, 10**6
    )
    map_column: str | None = _reading(
        None, "the column of a HEALPix map, or one of several images (default: its A_V or E(B-V))"
    )
    measure_extinction: bool = _stars(True, "fit the members' extinction from their colours, and its distribution")
    gaia_law: bool = _reading(True, "let Gaia's extinction ratios depend on the star's colour and on A_V")
    discs: bool = _stars(True, "allow an infrared excess in a fitted share of the members")
    isochrones: str | None = _stars(
        None, "parsec, mist, bhac15, spots, or a file or folder of isochrones, for ages, masses and more"
    )
    metallicity: float | None = _stars(
        None, "fix [M/H] (default: fitted if the isochrones have three or more, or else the nearest to solar)", -5, 2
    )
    distance: float | None = _stars(
        None, "fix the distance, in pc (default: from the parallaxes and the isochrones)", 1, 1e7
    )
    magnitude_limits: dict[str, float] = _stars(
        {}, "where a band is half complete, such as G=20.5 (default: from the counts)", -5, 40
    )
    report: bool = _computing(True, "write report.html and the figures")
    gaia_corrections: bool = _reading(
        True,
        "correct Gaia's parallax zero point, its bright stars' motions and its errors, and allow for its systematics",
    )
    gaia_release: Literal["dr2", "dr3", "dr4"] | None = _reading(
        None, "the release of Gaia's data; EDR3 counts as dr3 (default: told from the file, or else dr3)"
    )
    members_only: bool | None = _reading(
        None, "take the catalogue as a list of members, and fit no field (default: told from the data)"
    )
    target: str | tuple[float, float] | None = _search(
        None,
        "the cluster that is meant, as ra and dec in degrees or sexagesimal, or by name (default: the largest)",
        -360,
        360,
    )
    terms: tuple[str, ...] = _model(
        (), "names of registered terms and parts of one's own, to add to the membership model"
    )
    isochrone_membership: bool = _stars(True, "let the isochrones inform membership, beside the fitted sequence")
    compare_isochrones: tuple[str, ...] = _stars(
        (), "further grids or files that date the same members; the intervals then cover them all"
    )
    tails: bool = _model(True, "look for tidal tails, and keep them if the evidence asks for them")
    profile: Literal["auto", "plummer", "king", "eff"] = _model(
        "auto", "the radial profile; auto chooses by the evidence"
    )

    def __post_init__(self) -> None:
        for spec in fields(self):
            given = getattr(self, spec.name)
            try:
                value = convert(given, spec.type)
            except (TypeError, ValueError):
                raise InputError(f"Setting {spec.name} cannot be {given!r}: it takes {describe(spec.type)}.") from None
            check_range(f"Setting {spec.name}", value, spec.metadata["range"])
            object.__setattr__(self, spec.name, value)
        for first, second in EXCLUSIVE:
            if getattr(self, first) is not None and getattr(self, second) is not None:
                raise InputError(f"Give {first} or {second}, not both.")
        if isinstance(self.populations, int) and 1 < self.populations < len(self.centers):
            raise InputError(f"There are {len(self.centers)} centres, but populations is {self.populations}.")
        if self.compare_isochrones and not self.isochrones:
            raise InputError("compare_isochrones needs isochrones to compare with. Give those too.")
        if self.knots is not None and (len(self.knots) < 2 or any(b <= a for a, b in zip(self.knots, self.knots[1:]))):
            raise InputError("Setting knots needs at least two colours, in increasing order.")

    @property
    def centers(self) -> list[tuple[float, float]]:
        """`center` as a list of pairs: none, one or several."""
        given: Any = self.center or ()
        return [given] if given and isinstance(given[0], float) else list(given)

    def updated(self, **settings: Any) -> "Config":
        """A copy with `settings` changed. An unknown name is an InputError that suggests the nearest."""
        if "magnitude_limit" in settings:  # the flag's own spelling
            settings["magnitude_limits"] = settings.pop("magnitude_limit")
        names = [spec.name for spec in fields(self)]
        for name in settings:
            if name not in names:
                raise InputError(f"Unknown setting {name!r}.{suggestion(name, names)}")
        return replace(self, **settings)

    def resolved(self) -> "Config":
        """A copy with what `paper`, `preset` and `thorough` imply filled in."""
        implied: dict[str, Any] = {
            "threshold": 0.68 if self.paper else 0.5,
            "chains": 4 if self.thorough else 2,
            "max_draws": 5000 if self.thorough else 2000,
        }
        if self.paper:
            implied["members_only"] = False
        if self.preset:
            implied |= {"color": "i-K", "bands": ("Y", "J", "H", "K")}
        changes = {name: value for name, value in implied.items() if getattr(self, name) is None}
        return self.updated(**changes, **dict.fromkeys(ADDITIONS if self.paper else (), False))

    def reading(self) -> dict[str, Any]:
        """The settings that decide how a catalogue is read."""
        return {spec.name: getattr(self, spec.name) for spec in fields(self) if spec.metadata["group"] == READING}

    def to_dict(self) -> dict[str, Any]:
        """The settings that are set, as plain values. A map given as a function cannot be written, and is left out."""
        values = {spec.name: getattr(self, spec.name) for spec in fields(self)}
        plain = {name: value for name, value in values.items() if value not in (None, ()) and not callable(value)}
        return to_plain(plain)

    def to_toml(self) -> str:
        """The text of a file that `from_toml` reads back."""
        return tomli_w.dumps(self.to_dict())

    @classmethod
    def from_toml(cls, path: str | os.PathLike) -> "Config":
        """Reads a TOML file of settings. Relative paths in it start from its own folder."""
        return cls().updated(**read_settings(path))


def read_settings(path: str | os.PathLike) -> dict[str, Any]:
    """The settings in a TOML file, not yet checked."""
    try:
        settings = tomllib.loads(decode(Path(path).read_bytes(), str(path))[0])
    except OSError as error:
        raise InputError(f"Cannot read the config {path}: {error.strerror}.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"The config {path} is not valid TOML: {error}.") from None
    return settings | paths_from(Path(path).parent, settings)


def is_grid_name(given: str | os.PathLike, folder: Path = Path()) -> bool:
    """Whether it names a grid of isochrones. A file or folder of that name comes first."""
    return os.fspath(given).lower() in GRID_NAMES and not (folder / given).exists()


def paths_from(folder: Path, settings: dict[str, Any]) -> dict[str, Any]:
    """Those of the `settings` that name files, as absolute paths. A relative one starts from `folder`."""

    def placed(given: Any, may_be_grid: bool) -> Any:
        if not isinstance(given, str) or (may_be_grid and is_grid_name(given, folder)):
            return given
        return os.path.abspath(folder / os.path.expanduser(given))

    found = {name: placed(settings[name], name == "isochrones") for name in PATHS if name in settings}
    compared = settings.get("compare_isochrones")
    if compared:
        grids = [each.strip() for each in compared.split(",")] if isinstance(compared, str) else compared
        found["compare_isochrones"] = (
            [placed(each, True) for each in grids] if isinstance(grids, (list, tuple)) else grids
        )
    return found


def overlaid(config: Config, settings: dict[str, Any]) -> Config:
    """`config` under more particular `settings`: a file's under the flags, or the flags under a field's own."""
    tables = {name: getattr(config, name) | value for name, value in settings.items() if isinstance(value, dict)}
    settings = settings | tables
    for pair in EXCLUSIVE:  # a setting replaces the other way to say it
        if set(pair) & set(settings):
            settings = dict.fromkeys(pair) | settings
    # A run's config.toml spells out the usual values, which must not hold back --thorough or --paper.
    for switch, implied in (("thorough", ("chains", "max_draws")), ("paper", ("threshold",))):
        usual = [name for name in implied if getattr(config, name) == getattr(Config().resolved(), name)]
        settings = dict.fromkeys(usual if switch in settings else ()) | settings
    return config.updated(**settings)
