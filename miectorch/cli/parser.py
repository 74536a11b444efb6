"""The commands and their own flags."""

import argparse
import re
from collections.abc import Callable
from typing import Any

from .. import __version__
from .._support.settings import check_range, describe_range
from ..config import AGES_SETTINGS, CLASSIFY_SETTINGS, GRID_NAMES
from . import commands, simulating
from .settings import GROUPED, add_settings

_CATALOG = "a table of sources with proper motions: CSV or other text, FITS, VOTable, ECSV, Parquet or HDF5. Several files are read as one"
_RUN = "a folder that `miectorch fit` wrote"
_TABLE = "its suffix sets the format: .fits, .ecsv, .csv, .vot, .parquet or .h5"
_RANGES = {  # of the commands' own numbers; the settings have theirs in Config
    "--workers": (1, 4096),
    "--timeout": (1e-3, 1e9),
    "--radius": (1e-6, 90),
    "--max-rows": (1, 10**9),
    "--sources": (1, 10**8),
    "--member-fraction": (0, 1),
    "--systems": (0, 10**7),
    "--groups": (1, 1000),
    "--field": (0, 10**8),
    "--log-age": (6, 10),
    "--av": (0, 20),
    "--age-spread": (0, 1),
    "--stragglers": (0, 1),
    "--nebulosity": (0, 1),
    "--cloud": (-1e6, 1e6),
}


def check_numbers(arguments: argparse.Namespace) -> None:
    """Raises an InputError if one of a command's own numbers is outside its range."""
    for flag, limits in _RANGES.items():
        check_range(flag, getattr(arguments, flag[2:].replace("-", "_"), None), limits)


def _number(parser: argparse.ArgumentParser, flag: str, help: str, **options: Any) -> None:
    parser.add_argument(flag, help=f"{help}; {describe_range(_RANGES[flag])}", **options)


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"needs a whole number of at least 0, not {text!r}")
    return int(text)


def _command(parent: Any, name: str, run: Callable, summary: str, details: str = "") -> argparse.ArgumentParser:
    parser = parent.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}. {details}")
    parser._negative_number_matcher = re.compile(r"^-\.?\d")  # argparse alone takes -1e-3 and -0.2,1.5 for flags
    parser.add_argument("--quiet", action="store_true", help="show only warnings and results")
    parser.set_defaults(run=run)
    return parser


def _reads_catalog(parser: argparse.ArgumentParser, groups: list[str]) -> None:
    parser.add_argument("catalog", nargs="+", metavar="CATALOG", help=_CATALOG)
    _takes_settings(parser, groups)


def _takes_settings(parser: argparse.ArgumentParser, groups: list[str]) -> None:
    parser.add_argument(
        "--config", metavar="FILE.toml", help="settings, named as the flags are but with underscores; flags win"
    )
    for title in groups:
        add_settings(parser, title, GROUPED[title])


def _add_survey(top: Any) -> None:
    details = "The exit status is 0 if every field ends as ok or no_cluster, and 1 if not."
    survey = _command(
        top, "survey", commands.survey, "fit many fields, and gather their clusters in one table", details
    )
    survey.usage = "miectorch survey FIELDS --out DIR [options]"
    fields = "a folder of catalogues, or a table with the columns name and catalog, and any setting as a further column"
    survey.add_argument("fields", metavar="FIELDS", help=fields)
    survey.add_argument("--out", required=True, metavar="DIR", help="folder for clusters.ecsv and each field's run")
    _number(survey, "--workers", type=_count, metavar="N", help="fields to fit at once (default: one on each core)")
    _number(survey, "--timeout", type=float, metavar="SECONDS", help="give up on a field after this long")
    survey.add_argument("--resume", action="store_true", help="fit only the fields that are missing, failed or changed")
    survey.add_argument("--overwrite", action="store_true", help="fit every field again, though --out has its run")
    _takes_settings(survey, list(GROUPED))


def _add_download(top: Any) -> None:
    download = _command(top, "download", commands.download, "download a cone of Gaia, joined to 2MASS")
    download.add_argument("place", nargs="+", metavar="TARGET", help="a name, or RA and DEC in degrees or sexagesimal")
    _number(download, "--radius", type=float, required=True, metavar="DEG", help="of the cone")
    download.add_argument("--out", metavar="FILE", help="the catalogue to write: .fits, .vot or .ecsv")
    download.add_argument("--service", metavar="URL", help="a TAP service with Gaia's tables (default: ESA's)")
    _number(download, "--timeout", type=float, metavar="SECONDS", help="give up after this long (default: 3600)")
    _number(download, "--max-rows", type=_count, metavar="N", help="fail on a cone with more (default: 3000000)")
    releases = "of Gaia (default: dr3); dr4 follows only a draft of its data model, and has no 2MASS"
    download.add_argument("--release", choices=("dr2", "dr3", "dr4"), default="dr3", help=releases)
    download.add_argument("--resume", action="store_true", help="fetch the job that an earlier try left on the service")
    download.add_argument("--query-only", action="store_true", help="print the ADQL, and download nothing")
    download.add_argument("--overwrite", action="store_true", help="replace a file that is already at --out")


def _add_isochrones(top: Any) -> None:
    details = "Without a name, it lists the grids and which are at hand."
    grids = _command(top, "isochrones", commands.isochrones, "fetch a named grid of stellar models", details)
    grids.add_argument("name", nargs="?", metavar="NAME", help=f"one of {', '.join(GRID_NAMES)}")
    grids.add_argument("--url", metavar="URL", help="a mirror of the grid's own address; its files must be the same")


def _add_export(top: Any) -> None:
    export = _command(top, "export", commands.export, "write a paper's tables, methods and references")
    export.add_argument("run_folder", metavar="RUN|SURVEY", help="a folder that `fit` or `survey` wrote")
    export.add_argument("--out", required=True, metavar="DIR", help="folder for the files")
    export.add_argument("--overwrite", action="store_true", help="replace an export that is already in --out")


def _add_simulate(top: Any) -> None:
    summary = "make synthetic catalogues with known truth, or synthetic extinction maps"
    kinds = top.add_parser("simulate", help=summary, description=f"{summary.capitalize()}.").add_subparsers(
        metavar="KIND", required=True
    )
    dance = _command(
        kinds, "dance", simulating.simulate_dance, "a catalogue like the paper's: the Pleiades in DANCe, behind a cloud"
    )
    _number(dance, "--sources", type=_count, default=100_000, metavar="N", help="rows (default: 100000)")
    _number(dance, "--member-fraction", type=float, default=0.02, metavar="X", help="share of members (default: 0.02)")
    dance.add_argument(
        "--rough",
        action="store_true",
        help="break the model as a real cloud would: a noisy map, another R_V, unequal binaries",
    )
    region = _command(
        kinds,
        "region",
        simulating.simulate_region,
        "a Gaia and 2MASS catalogue of a cluster of toy stars, with their isochrones",
    )
    _number(region, "--systems", type=_count, default=600, metavar="N", help="born in the cluster (default: 600)")
    _number(region, "--field", type=_count, default=4000, metavar="N", help="field stars (default: 4000)")
    _number(region, "--log-age", type=float, default=6.5, metavar="X", help="in years (default: 6.5)")
    _number(region, "--av", type=float, default=2.5, metavar="X", help="the members' median A_V (default: 2.5)")
    _number(region, "--age-spread", type=float, default=0.0, metavar="DEX", help="of the members' ages (default: 0)")
    _number(region, "--stragglers", type=float, default=0.0, metavar="X", help="share of blue stragglers (default: 0)")
    _number(
        region, "--nebulosity", type=float, default=0.0, metavar="X", help="share with spoilt BP and RP (default: 0)"
    )
    region.add_argument("--white-dwarfs", action="store_true", help="let the dead stars shine as white dwarfs")
    association = _command(
        kinds,
        "association",
        simulating.simulate_association,
        "the same for a whole association of young groups, 200 pc away",
    )
    _number(association, "--groups", type=_count, default=10, metavar="N", help="groups (default: 10)")
    _number(association, "--field", type=_count, default=20_000, metavar="N", help="field stars (default: 20000)")
    _number(association, "--radius", type=float, default=10.0, metavar="DEG", help="of the cone (default: 10)")
    redden = _command(
        kinds,
        "redden",
        simulating.simulate_redden,
        "a fitted, dust-free catalogue put behind a cloud",
        "Its members get an A_V uniform up to av_max, and its field all of av_max.",
    )
    again = _command(
        kinds,
        "from-run",
        simulating.simulate_from_run,
        "a catalogue drawn from a fit, with the real errors and missing values",
    )
    again.add_argument("--no-extinction", dest="extinction", action="store_false", help="leave out the dust")
    dust = _command(
        kinds,
        "map",
        simulating.simulate_map,
        "an extinction map of Gaussian clouds, as a FITS image that covers `simulate dance`",
    )
    dust.add_argument("--out", required=True, metavar="FILE.fits", help="the image to write, in A_V")
    for parser in (redden, again):
        parser.add_argument("run_folder", metavar="DIR", help=_RUN)
    for parser in (dance, region, association, redden, again):
        parser.add_argument("--out", required=True, metavar="DIR", help="folder for catalog.csv and truth.csv")
        parser.add_argument(
            "--seed", dest="random_seed", type=_count, default=0, metavar="N", help="random seed (default: 0)"
        )
    for parser in (dance, redden, dust):
        parser.add_argument(
            "--map",
            choices=("none", "map0", "map1", "map2"),
            default="map2",
            help="the paper's map of low, middling or high extinction (default: map2)",
        )
        _number(
            parser,
            "--cloud",
            action="append",
            nargs=4,
            type=float,
            metavar=("AV", "X", "Y", "VARIANCE"),
            help="a Gaussian cloud on a sky from -10 to 10 deg, in place of --map; repeat for several",
        )
    for parser in (dance, region, association, redden, again, dust):
        parser.add_argument("--overwrite", action="store_true", help="replace existing files")


def build_parser() -> argparse.ArgumentParser:
    """The parser of every command."""
    parser = argparse.ArgumentParser(
        prog="miectorch",
        description="Finds the members of a star cluster, even one embedded in dust, from proper motions and photometry.",
        epilog="Start with: miectorch fit CATALOG --out DIR. Exit status: 0 done, 2 bad input, 3 no cluster found, 1 anything else.",
    )
    parser.add_argument("--version", action="version", version=f"miectorch {__version__}")
    top = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    fit = _command(
        top,
        "fit",
        commands.fit,
        "find the cluster in a catalogue and every source's membership probability",
        "Only --out is needed: it prints what it chose, and the flag that changes each choice.",
    )
    fit.usage = "miectorch fit CATALOG --out DIR [options]"
    fit.add_argument(
        "--out", required=True, metavar="DIR", help="folder for members.fits, report.html and the rest of the run"
    )
    fit.add_argument(
        "--resume",
        action="store_true",
        help="continue an interrupted fit in --out, with the same catalogue and settings",
    )
    fit.add_argument("--overwrite", action="store_true", help="replace a run that is already in --out")
    _reads_catalog(fit, list(GROUPED))
    _add_survey(top)
    _add_download(top)
    _add_export(top)
    _add_isochrones(top)

    inspect = _command(top, "inspect", commands.inspect, "show how a catalogue is read, without fitting")
    inspect.usage = "miectorch inspect CATALOG [--out TABLE] [options]"
    inspect.add_argument("--out", metavar="TABLE", help=f"write what was read; {_TABLE}")
    _reads_catalog(inspect, ["reading the catalogue"])
    add_settings(inspect, "settings of the model that change the reading", ("preset", "paper"))
    add_settings(inspect, "other files to show", ("members", "isochrones", "metallicity"))

    ages = _command(top, "ages", commands.ages, "add ages, masses and the mass function to a finished run")
    ages.add_argument("run_folder", metavar="DIR", help=_RUN)
    ages.add_argument(
        "--isochrones",
        dest="isochrone_path",
        required=True,
        metavar="GRID|PATH",
        help="a named grid, or a file or folder",
    )
    ages.add_argument("--out", required=True, metavar="DIR2", help="folder for the new run")
    ages.add_argument("--overwrite", action="store_true", help="replace a run that is already in --out")
    add_settings(ages, "settings (default: as in the fit)", AGES_SETTINGS)

    classify = _command(
        top, "classify", commands.classify, "apply a finished fit to another catalogue of the same field"
    )
    classify.add_argument("run_folder", metavar="DIR", help=_RUN)
    classify.add_argument("catalog", nargs="+", metavar="CATALOG", help=_CATALOG)
    classify.add_argument("--out", required=True, metavar="TABLE", help=f"the members table to write; {_TABLE}")
    add_settings(
        classify, "where this catalogue differs from the fitted one (default: as in the fit)", CLASSIFY_SETTINGS
    )

    evaluate = _command(
        top,
        "evaluate",
        commands.evaluate,
        "measure a run's true positive rate (TPR) and contamination (CR), or compare two runs",
        "With no --truth, it measures them on synthetic data drawn from the run.",
    )
    evaluate.add_argument("run_folder", metavar="DIR", help=_RUN)
    evaluate.add_argument("--out", required=True, metavar="DIR", help="folder for the tables and figures")
    reference = evaluate.add_mutually_exclusive_group()
    reference.add_argument("--truth", metavar="TABLE", help="true labels, matched to the sources by id, or else by row")
    reference.add_argument("--against", metavar="OTHER_DIR", help="another run to compare with")
    evaluate.add_argument(
        "--truth-column", default="true_member", metavar="NAME", help="1 or true for members (default: true_member)"
    )
    evaluate.add_argument(
        "--binary-column", metavar="NAME", help="1 or true for binaries (default: true_binary, if there is one)"
    )
    evaluate.add_argument(
        "--seed",
        dest="random_seed",
        type=_count,
        default=0,
        metavar="N",
        help="seed of the synthetic data (default: 0)",
    )

    _add_simulate(top)
    report = _command(top, "report", commands.report, "write a run's report.html and figures again")
    report.add_argument("run_folder", metavar="DIR", help=_RUN)

    demo = _command(
        top, "demo", simulating.demo, "simulate an embedded cluster, fit it, and score the result against the truth"
    )
    demo.add_argument(
        "--out",
        default="runs/demo",
        metavar="DIR",
        help="folder for the catalogue, its truth and the run (default: runs/demo)",
    )
    demo.add_argument("--overwrite", action="store_true", help="replace an earlier demo in --out")
    add_settings(demo, "the fit", ("method", "seed", "device", "threads"))
    return parser
