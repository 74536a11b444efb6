"""Times whole commands beside an earlier release and beside ASteCA and HDBSCAN, each in turn, on all of the machine's cores.

The config names the files. A catalogue that it leaves empty is simulated, and an empty interpreter is left out.
"""

import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from harness import Experiment

import miectorch
from miectorch.backends import available_threads
from miectorch.catalog import write_table
from miectorch.simulate import Cluster, association_catalog, region_catalog, toy_isochrones

experiment = Experiment(__doc__)
config, out, cores = experiment.config, experiment.out.resolve(), available_threads()
Command = list[Any]


def given_or(name: str, simulate: Any) -> Path:
    if config.get(name):
        return Path(config[name]).resolve()
    path = out / f"{name}.fits"
    if not path.exists():
        write_table(simulate(), path)
    return path


def region(seed: int = 1, **cluster: Any) -> Any:
    return region_catalog([Cluster(config["systems"], **cluster)], 10 * config["systems"], seed=seed).catalog


def seconds(commands: list[Command]) -> float:
    """Of the `commands` side by side; NaN if one fails or runs out of time."""
    start = time.perf_counter()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    running = [subprocess.Popen(list(map(str, command)), cwd=out, **quiet) for command in commands]
    try:
        failed = [each.wait(config["timeout"]) for each in running]
    except subprocess.TimeoutExpired:
        failed = [each.kill() or each.wait() for each in running]
    return np.nan if any(failed) else time.perf_counter() - start


def compare(work: str, contenders: dict[str, list[Command]], turns: int) -> dict[str, Any]:
    """The contenders take turns, so that a machine whose speed drifts treats them alike.

    Each turn has its own seed, since one seed's chains may need three times the draws of another's.
    """
    contenders = {name: commands for name, commands in contenders.items() if commands[0][0]}
    times = [
        {
            name: seconds([[*each, *(["--seed", turn] if turns > 1 else [])] for each in own])
            for name, own in contenders.items()
        }
        for turn in range(turns)
    ]
    print(work, times)
    median = {name: np.median([turn.get(name, np.nan) for turn in times]) for name in ("this", "release")}
    if np.isnan(median["this"]):
        raise SystemExit(f"{work} failed")
    return {"work": work, "seconds": median["this"], "release": median["release"]} | {
        "share": median["this"] / median["release"]
    }


def fit(python: str, name: str, catalog: Path, *flags: Any) -> Command:
    return [python, "-m", "miectorch", "fit", catalog, "--out", out / name, "--overwrite", *flags]


def one_fit(work: str, catalog: Path, *flags: Any, turns: int = config["turns"]) -> dict[str, Any]:
    pythons = {"this": sys.executable, "release": config["release"]}
    return compare(work, {name: [fit(python, name, catalog, *flags)] for name, python in pythons.items()}, turns)


def survey(fields: list[Path], isochrones: Path) -> dict[str, Any]:
    (out / "fields.csv").write_text("name,catalog\n" + "".join(f'f{n},"{path}"\n' for n, path in enumerate(fields)))
    flags = "--overwrite", "--no-report", "--method", "laplace", "--isochrones", isochrones
    commands = {
        name: [[python, "-m", "miectorch", "survey", out / "fields.csv", "--out", out / f"survey-{name}", *flags]]
        for name, python in {"this": sys.executable, "release": config["release"]}.items()
    }
    return compare(f"{len(fields)} fields, with ages", commands, 1)


def two_at_once(catalog: Path, isochrones: Path) -> dict[str, Any]:
    both = [fit(sys.executable, name, catalog, "--method", "laplace", "--isochrones", isochrones) for name in "ab"]
    return compare("two fits at once, against one of this release", {"this": both, "release": both[:1]}, 1)


def on_ranks(catalog: Path, *flags: Any) -> dict[str, Any]:
    one = fit(sys.executable, "ranks", catalog, *flags, "--threads", 1)
    two = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node", 2, *one[1:]]
    return compare("two ranks, against one of this release", {"this": [two], "release": [one]}, 1)


def by_hdbscan(work: str, catalog: Path) -> dict[str, Any]:
    script = Path(__file__).resolve().with_name("peer_hdbscan.py")
    return {"work": work, "HDBSCAN": seconds([[sys.executable, script, catalog]])}


def peer(work: str, fields: list[Path], isochrones: Path | None) -> dict[str, Any]:
    plain = [out / f"peer-{number}.csv" for number in range(len(fields))]
    for field, path in zip(fields, plain):
        table = miectorch.read_catalog(field).to_table()
        if "sky_x" in table.colnames:  # offsets serve as places
            table["ra"], table["dec"] = table["sky_x"] + 180, table["sky_y"]
        write_table(table, path)
    script = [config["peers"], Path(__file__).resolve().with_name("peers.py")]
    shares = [plain[core::cores] for core in range(min(cores, len(plain)))]
    row = {"work": work, "fastMP": seconds([[*script, *share] for share in shares])}
    with_fit = [[*script, "--isochrones", isochrones, *share] for share in shares]
    return row | {"fastMP and ASteCA's fit": seconds(with_fit) if isochrones else np.nan}


models, small, large = given_or("isochrones", toy_isochrones), *config["sources"]
dance = given_or("dance", lambda: experiment.simulate("map2", small).catalog)
million = given_or("million", lambda: experiment.simulate("map2", large).catalog)
nearby, embedded = given_or("nearby", lambda: region(log_age=8, av=0.1)), given_or("embedded", region)
listed = sorted(Path(config["fields"]).resolve().iterdir())[:: config["every"]] if config["fields"] else [nearby]
census = "--populations", "auto", "--method", "laplace", "--no-report", "--isochrones", models
association = given_or("association", lambda: association_catalog(*config["association_sizes"]).catalog)
plane = given_or("plane", lambda: association_catalog(*config["plane_sizes"]).catalog)
jobs = {
    "association": lambda: one_fit("an association, with ages", association, *census, turns=1),
    "plane": lambda: one_fit("a piece of the plane, with ages", plane, *census, turns=1),
    "ranks": lambda: on_ranks(association, *census),
    "nearby": lambda: one_fit("a nearby cluster, NUTS", nearby),
    "laplace": lambda: one_fit("the paper's kind of catalogue, Laplace", dance, "--method", "laplace"),
    "nuts": lambda: one_fit("the same, NUTS", dance),
    "embedded": lambda: one_fit("an embedded cluster, NUTS, with ages", embedded, "--isochrones", models),
    "million": lambda: one_fit(
        "a large catalogue, Laplace", million, "--method", "laplace", turns=min(config["turns"], 3)
    ),
    "together": lambda: two_at_once(embedded, models),
    "survey": lambda: survey(listed, models),
}
experiment.table("commands", [experiment.stage(name, jobs[name]) for name in config["works"]])
wide = {"association": association, "plane": plane}
experiment.table(
    "hdbscan", [experiment.stage(f"hdbscan-{name}", by_hdbscan, name, path) for name, path in wide.items()]
)
if config["peers"]:
    works = (
        ("a nearby cluster", [nearby], None),
        ("an embedded cluster", [embedded], models),
        ("the fields", listed, models),
    )
    experiment.table("peers", [experiment.stage(f"peer-{n}", peer, *work) for n, work in enumerate(works)])
