"""What each rank does in test_ranks.py. Rank 0 saves the results."""

import os
import signal
import sys
from dataclasses import replace

import cases
import numpy as np
from gaia_like import gaia_field

import miectorch
from miectorch.engine import Engine, joined_ranks
from miectorch.fitting.stages import ModeFinder
from miectorch.kernels.layout import flatten
from miectorch.results.membership import members_table
from miectorch.shortcuts.checks import with_nodes
from miectorch.simulate import Cluster, region_catalog

PAIR = region_catalog([Cluster(90, av=0.3), Cluster(50, velocity=(-5, 2, 0), av=0.3)], 150, limit=19).catalog
if sys.argv[1] == "die" and os.environ["RANK"] == "1":
    ModeFinder.settle = lambda *_: os.kill(os.getpid(), signal.SIGKILL)

table, found = gaia_field(members=60, field=240)[0], {}
table["av_max"] = np.linspace(0, 0.2, len(table))
result = miectorch.fit(table, method="laplace", threads=1)
found["p-laplace"] = result.members["p_member"]
if sys.argv[2:] == ["sample"]:
    both = miectorch.fit(PAIR, populations=2, method="laplace", threads=1, bands=["G"], measure_extinction=False)
    found["p-second"] = both.members["p_population"][:, 1]
    for split in ("sources", "chains"):
        sampled = miectorch.fit(table, max_draws=40, split=split, photometry=False, threads=1)
        found[f"p-{split}"] = sampled.members["p_member"]

with joined_ranks("cpu") as ranks:
    for name, engine in (("kernel", Engine(ranks=ranks)), ("grid", Engine("torch", av_steps=20, ranks=ranks))):
        for count in (10, 70):  # ten sources fill one tile, which leaves the other ranks with none
            arguments, tables = cases.random_problem(0, count, bands=2, nodes=500)
            value, gradient = engine.cluster(*arguments).value_and_gradient(tables)
            found[f"value-{name}-{count}"], found[f"gradient-{name}-{count}"] = value, flatten(gradient, float)
            arguments, field = cases.random_field(0, count)
            found[f"field-{name}-{count}"] = flatten(engine.field_mixture(*arguments).statistics(field), float)
        part = result.catalog.take(slice(40, 80))
        found[f"p-{name}"] = members_table(
            part, [replace(result.populations[0], model=with_nodes(result.model, 500))], result.config, engine, count=2
        )["p_member"]
    if ranks.rank == 0:
        np.savez(sys.argv[1], ranks=result.summary["ranks"], **found)
