"""Runs ASteCA on fields: fastMP for the members and, given isochrones, its own fit of their parameters.

    python peers.py [--isochrones PARSEC.csv] FIELD.csv ...

`benchmark_commands.py` writes the fields, and calls this with an interpreter that has asteca 0.7 and pandas. ASteCA
leaves the search for the best parameters to its user, so this takes scipy's differential evolution, without intervals.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import asteca
import numpy as np
import pandas as pd
from scipy.optimize import differential_evolution

FEWEST = 10  # members to fit
GENERATIONS, POPULATION = 40, 15  # the second times the four parameters: about 2,500 synthetic clusters


def members(field: pd.DataFrame) -> pd.DataFrame:
    names = {"ra": "ra", "dec": "dec", "pmra": "pmra", "pmde": "pmdec", "plx": "parallax"}
    names |= {f"e_{key}": f"{names[key]}_error" for key in ("pmra", "pmde", "plx")}
    field = field.dropna(subset=list(names.values()))
    cluster = asteca.Cluster(**{key: field[name].to_numpy() for key, name in names.items()}, verbose=0)
    cluster.get_center()
    cluster.get_nmembers()
    asteca.Membership(cluster).fastmp(seed=1)
    return field[cluster.probs > 0.5]


def read_isochrones(path: Path) -> Any:
    """ASteCA takes PARSEC's own layout."""
    table = pd.read_csv(path, comment="#")
    with tempfile.NamedTemporaryFile("w", suffix=".dat") as file:
        file.write("# " + table.to_csv(sep=" ", index=False))
        file.flush()
        wavelengths = {"magnitude_effl": 6390.7, "color_effl": (5182.6, 7825.1)}
        return asteca.Isochrones("PARSEC", file.name, "Gmag", ("G_BPmag", "G_RPmag"), **wavelengths, verbose=0)


def fit(stars: pd.DataFrame, isochrones: Any) -> np.ndarray:
    stars = stars.dropna(subset=["G", "BP", "RP"])
    light = {"mag": stars["G"], "e_mag": stars["G_error"], "color": stars["BP"] - stars["RP"]}
    light["e_color"] = np.hypot(stars["BP_error"], stars["RP_error"])
    cluster = asteca.Cluster(**{key: values.to_numpy() for key, values in light.items()}, verbose=0)
    synthetic = asteca.Synthetic(isochrones, seed=1, verbose=0)
    modulus = 10 - 5 * np.log10(stars["parallax"].median())
    synthetic.calibrate(cluster)
    likelihood = asteca.Likelihood(cluster)
    grid = isochrones.met_age_dict
    limits = {name: (grid[name].min(), grid[name].max()) for name in ("met", "loga")}
    limits |= {"Av": (0, 6), "dm": (modulus - 0.5, modulus + 0.5)}

    def distance(values: np.ndarray) -> float:
        return likelihood.get(synthetic.generate(dict(zip(limits, values))))

    options = {"maxiter": GENERATIONS, "popsize": POPULATION, "polish": False, "seed": 1}
    return differential_evolution(distance, list(limits.values()), **options).x


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("fields", nargs="+", type=Path)
parser.add_argument("--isochrones", type=Path)
arguments = parser.parse_args()
models = arguments.isochrones and read_isochrones(arguments.isochrones)
for path in arguments.fields:
    found = members(pd.read_csv(path))
    print(path.stem, len(found), *(fit(found, models).round(3) if models and len(found) >= FEWEST else ()), flush=True)
