"""One short report from a machine with a GPU: how the Triton kernels agree with the CPU's, and the times of kernels and fits.

Without a GPU it runs the kernels in Triton's interpreter, which suits only --quick, and the fits on the CPU alone.
"""

import os
import platform
import time
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np
import torch
from harness import Experiment
from timing import seconds

from miectorch.backends import Engine
from miectorch.backends.shortcuts.checks import with_nodes
from miectorch.backends.shortcuts.windows import alike_together, whole_kernel
from miectorch.kernels.layout import flatten
from miectorch.likelihood.field.mixture import field_data
from miectorch.simulate import association_catalog

experiment = Experiment(__doc__)
on_gpu, config = torch.cuda.is_available(), experiment.config
os.environ["TRITON_INTERPRET"] = "0" if on_gpu else "1"


def compared(work: str, calls: list[Any]) -> dict[str, Any]:
    """`calls` are the GPU's and the CPU's, and return a tuple of arrays."""
    start = time.perf_counter()
    found = flatten(tuple(map(np.asarray, calls[0]())), float)
    first = time.perf_counter() - start
    expected = flatten(tuple(map(np.asarray, calls[1]())), float)
    gpu, cpu = (1000 * seconds(call, config["repeats"]) for call in calls)
    error = np.abs(found - expected).max() / np.abs(expected).max()
    return {"work": work, "relative error": float(error), "first call (s)": first, "GPU (ms)": gpu, "CPU (ms)": cpu}


def measure() -> list[dict[str, Any]]:
    result = experiment.fit(experiment.simulate("map2").catalog, method="laplace", device="cpu")
    engines = [Engine.choose("triton"), Engine.choose("cpu-kernel")]
    catalog = result.catalog.take(slice(config["used"]))
    if engines[0].backend != "triton":
        raise SystemExit(engines[0].warnings[0])
    model = with_nodes(result.model, config["nodes"])
    sources = model.sources(catalog, engines[1])
    tables = model.structure.tables(result.parameters())
    field = model.field
    sources = sources.take(alike_together(sources, model.structure))
    assert field.photometry is not None
    data = field_data(catalog, "photometry", field.photometry.low, field.photometry.high)
    clusters = [whole_kernel(sources, model.structure, engine) for engine in engines]
    mixtures = [engine.field_mixture(data, field.photometry.reddening) for engine in engines]
    return [
        compared("gradient", [lambda own=each: own.value_and_gradient(tables)[1] for each in clusters]),
        compared("odds", [lambda own=each: [own.per_source(tables).log_odds.clip(-10)] for each in clusters]),
        compared("field's E-step", [partial(each.statistics, field.photometry.parameters) for each in mixtures]),
    ]


def whole_fit(work: str, catalog: Any, **settings: Any) -> dict[str, Any]:
    """The GPU goes twice, since its first fit also compiles. With `backend`, even the smallest kernel runs there."""
    row: dict[str, Any] = {"work": work}
    contenders: dict[str, dict[str, str]] = {"CPU": {"device": "cpu"}}
    if on_gpu:
        contenders |= {"GPU, first": {"device": "cuda"}, "GPU": {"device": "cuda"}, "GPU alone": {"backend": "triton"}}
    for name, place in contenders.items():
        start = time.perf_counter()
        summary = experiment.fit(catalog, **settings, **place).summary
        row |= {f"{name} (s)": time.perf_counter() - start, f"{name}, members": summary["n_members"]}
    return row


def whole_fits() -> list[dict[str, Any]]:
    region = association_catalog(config["groups"], config["field"], seed=experiment.seed).catalog
    return [
        whole_fit("behind MAP2", experiment.simulate("map2").catalog, method=config["method"]),
        whole_fit("a census", region, method="laplace", populations="auto"),
    ]


setup = {"GPU": torch.cuda.get_device_name() if on_gpu else "none", "CUDA": str(torch.version.cuda)}
setup |= {"Python": platform.python_version(), "system": platform.platform()}
experiment.table("agreement", experiment.stage("kernels", measure))
experiment.table("fits", experiment.stage("fits", whole_fits))
experiment.table("versions", [setup | {name: version(name) for name in ("miectorch", "torch", "triton")}])
