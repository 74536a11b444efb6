"""What every experiment shares: a config, a seed, an output folder, and stages that a rerun skips."""

import argparse
import json
import sys
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

import miectorch
from miectorch._support.files.atomic import write_text
from miectorch._support.records import to_plain
from miectorch.catalog import write_table
from miectorch.simulate import Population, Simulation, dance_catalog

MODELS: dict[str, dict[str, Any]] = {"paper": {"paper": True, "preset": "pleiades-dance"}, "default": {}}


class Experiment:
    """Reads the command line and configs/SCRIPT.toml, whose [quick] table overrides the rest under --quick."""

    def __init__(self, description: str | None, needs_catalog: bool = False) -> None:
        name = Path(sys.argv[0]).stem
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument(
            "--config", type=Path, default=Path(__file__).parent / "configs" / f"{name}.toml", help="sizes and settings"
        )
        parser.add_argument("--seed", type=int, default=1, help="seed of the simulations and fits")
        parser.add_argument(
            "--out", type=Path, default=Path("runs") / name, help="output folder; finished stages in it are skipped"
        )
        parser.add_argument("--quick", action="store_true", help="a small size, to check that the script runs")
        parser.add_argument(
            "--catalog", type=Path, required=needs_catalog, help="a catalogue to use in place of a simulated one"
        )
        arguments = parser.parse_args()
        self.config = tomllib.loads(arguments.config.read_text())
        quick = self.config.pop("quick", {})
        self.config |= quick if arguments.quick else {}
        self.seed = arguments.seed
        self.out = arguments.out
        self.catalog = arguments.catalog
        inputs = json.dumps(self.config | {"seed": self.seed, "catalog": str(self.catalog)}, sort_keys=True)
        (self.out / "stages").mkdir(parents=True, exist_ok=True)
        record = self.out / "inputs.json"
        if record.exists() and record.read_text() != inputs:
            parser.error(f"{self.out} holds stages from another config or seed; choose another --out")
        write_text(record, inputs)

    def stage(self, name: str, compute: Callable[..., Any], *arguments: Any) -> Any:
        """The JSON-like result of `compute(*arguments)`, from an earlier run if there was one."""
        path = self.out / "stages" / f"{name}.json"
        if not path.exists():
            write_text(path, json.dumps(to_plain(compute(*arguments))))
            print(f"finished {name}", file=sys.stderr, flush=True)
        return json.loads(path.read_text())

    def simulate(self, dust: str, sources: int | None = None, **population: Any) -> Simulation:
        """A DANCe-like catalogue of the config's size."""
        chosen = Population(**self.config.get("population", {}) | population)
        return dance_catalog(sources or self.config["sources"], dust, self.seed, chosen)

    def fit(self, catalog: Any, keep_as: str | None = None, **settings: Any) -> miectorch.Result:
        """A fit with the config's [fit] settings. With `keep_as`, it is a run folder that a rerun opens or resumes."""
        settings = {"seed": self.seed} | self.config.get("fit", {}) | settings
        return miectorch.fit(catalog, out=keep_as and self.out / keep_as, resume=bool(keep_as), **settings)

    def table(self, name: str, rows: list[dict[str, Any]]) -> None:
        """Writes `rows` to NAME.ecsv, and prints them as Markdown."""
        write_table(Table(rows), self.out / f"{name}.ecsv")
        cells = [[f"{value:.4g}" if isinstance(value, float) else str(value) for value in row.values()] for row in rows]
        print(
            f"\n{name}\n",
            *("| " + " | ".join(line) + " |" for line in (rows[0], ["---"] * len(rows[0]), *cells)),
            sep="\n",
            flush=True,
        )


def cumulative(result: miectorch.Result, feature: str) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mean cumulative distribution of `feature`, and the values that it is at."""
    grid, draws = result.density_draws()[feature]
    return grid + (grid[1] - grid[0]) / 2, draws.mean(0).cumsum() / draws.mean(0).sum()


def largest_gap(result: miectorch.Result, feature: str, true_values: Any) -> float:
    """The largest distance between the run's cumulative distribution and that of `true_values`."""
    grid, fitted = cumulative(result, feature)
    return float(np.abs(fitted - np.sort(true_values).searchsorted(grid) / len(true_values)).max())
