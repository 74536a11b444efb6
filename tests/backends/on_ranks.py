"""What each rank does in test_ranks.py, on the files in a folder. The last rank saves the results."""

import os
import signal
import sys
from pathlib import Path

import numpy as np

import miectorch
from miectorch.backends import Engine, joined_ranks
from miectorch.backends.posterior import Posterior
from miectorch.backends.shortcuts.checks import plan_for
from miectorch.backends.shortcuts.thinning import ThinnedPosterior
from miectorch.catalog.reading import read_share
from miectorch.inference.mode.finder import ModeFinder
from miectorch.results.classification import classify_to_file

if sys.argv[1] == "die":
    from gaia_like import gaia_field

    if os.environ["RANK"] == "1":
        ModeFinder.settle = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
    miectorch.fit(gaia_field(members=60, field=240)[0], method="laplace", threads=1)

if sys.argv[1] == "differ":
    from gaia_like import gaia_field

    rank, table = int(os.environ["RANK"]), gaia_field(members=60, field=240)[0]
    other = table.copy()
    other["pmra"][7] += rank
    other.write(path := Path(sys.argv[2], f"own-{rank}.fits"))
    for catalog, seed in ((table, rank), (other, 0), (path, 0)):
        try:
            miectorch.fit(catalog, method="laplace", seed=seed)
        except miectorch.InputError as error:
            print(error, flush=True)
    sys.exit()

folder, size, found = Path(sys.argv[1]), int(os.environ["WORLD_SIZE"]), {}
parts, quick = sorted(folder.glob("part-*")), {"method": "laplace", "threads": 1}
result = miectorch.fit(parts, **quick)
found["p-laplace"], found["ids"] = result.members["p_member"], result.members["id"]
if size < 3:
    options = {"populations": 2, "bands": ["G"], "isochrones": folder / "toy.ecsv", "out": folder / f"pair-{size}"}
    miectorch.fit(folder / "pair.fits", **options, **quick)
    for split in ("sources", "chains"):
        sampled = miectorch.fit(folder / "whole.fits", max_draws=40, split=split, photometry=False, threads=1)
        found[f"p-{split}"] = sampled.members["p_member"]

saved = miectorch.load(folder / "run")
with joined_ranks() as ranks:
    for name in ("whole.fits", "whole.parquet", "whole.h5", "whole.csv"):
        share = read_share(folder / name, saved.config, ranks)
        assert abs(len(share) - len(saved.catalog) / size) < 1
        assert share.fingerprint(ranks) == saved.summary["catalog_sha256"], name
    twice = read_share([folder / "whole.fits", parts[0]], saved.config, ranks)
    found["repeated"] = int(twice.warnings[-1].split(": ")[1].split(";")[0])

    # The members come first, so that one rank has nearly all the work until it is dealt out anew.
    model, point = saved.model, saved.model.prior.unconstrain(saved.parameters())
    share = read_share(saved.catalog.take(np.argsort(-saved.members["p_member"])), saved.config, ranks)
    engine = Engine(ranks=ranks)
    sources = model.sources(share, engine)
    arguments = sources, model.structure, model.prior, plan_for(model, sources, engine, point[None]), engine
    plain, dealt = Posterior(*arguments), ThinnedPosterior(*arguments, point[None][:0])
    found["posterior"], found["posterior-dealt"] = np.append(*plain(point)), np.append(*dealt(point))
    assert np.ptp(ranks.gather(len(dealt.rows))) <= size
    classify_to_file(saved.populations, saved.config, parts, {}, folder / f"classified-{size}.fits", ranks)
    if ranks.rank == size - 1:
        np.savez(folder / f"{size}.npz", ranks=result.summary["ranks"], **found)
