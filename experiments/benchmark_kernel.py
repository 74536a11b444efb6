"""Times one value and gradient, a NUTS step and the field's BIC ladder. All ratios come from this one run."""

import ctypes
import time
from functools import partial
from typing import Any

import numpy as np
import torch
from harness import Experiment
from timing import dense_gradient, seconds

from miectorch.backends import Engine, available_threads, limited_threads
from miectorch.backends.shortcuts.checks import plan_for
from miectorch.backends.shortcuts.windows import Plan, alike_together, whole_kernel
from miectorch.inference import Posterior
from miectorch.inference.sampling.laplace import Laplace, curvature
from miectorch.inference.sampling.nuts import Task, run_round
from miectorch.kernels.cpu import library
from miectorch.likelihood.field.fitting import fit_field

experiment = Experiment(__doc__)
# Floating-point operations per node of a source, counted from cluster.h for 5 features and 2 boxes in A_V.
FORWARD_FLOPS, BACKWARD_FLOPS = 221, 85


def peak_flops() -> float:
    """Of one core, on multiply-adds alone."""
    burn = library.load().miec_burn
    burn.restype = ctypes.c_double
    arguments = (ctypes.c_int64(5_000_000), ctypes.byref(ctypes.c_float(0.5)))
    return burn(*arguments) / seconds(lambda: burn(*arguments))


def outside_the_kernel(posterior: Posterior, mode: np.ndarray) -> float:
    """Seconds per NUTS step, less the kernel's own: the median of several rounds."""
    frame = Laplace(mode, np.eye(len(mode)) / 50)
    for _ in range(2):
        frame = curvature(posterior, frame)[0]
    inner, spent = posterior.sums, []

    def timed(tables: Any) -> Any:
        start = time.perf_counter()
        result = inner(tables)
        spent.append(time.perf_counter() - start)
        return result

    def one_round(seed: int) -> float:
        spent.clear()
        total = seconds(lambda: run_round(posterior, Task(frame, mode, 0.15, 5, None, seed)), 1)
        return (total - sum(spent)) / len(spent)

    posterior.sums = timed
    return float(np.median([one_round(seed) for seed in range(7)]))


def measure() -> list[dict[str, Any]]:
    result = experiment.fit(experiment.catalog or experiment.simulate("map2").catalog, method="laplace")
    model = result.model
    values = result.parameters()
    engine = Engine.choose(device="cpu")
    sources = model.sources(result.catalog, engine)
    structure = model.structure
    mode = model.prior.unconstrain(values)
    count, tables = len(sources.cell), structure.tables(values)
    plan = plan_for(
        model,
        sources,
        engine,
        np.array([model.prior.unconstrain(each) for each in model.thinned(result.posterior, 12)]),
    )
    kernels = {
        "kernel: every source, the whole grid": whole_kernel(
            sources.take(alike_together(sources, structure)), structure, engine
        ),
        "kernel: every source, in windows": Plan(np.zeros(count), plan.windows).kernel(sources, structure, engine)[1],
        "kernel: active sources, in windows": plan.kernel(sources, structure, engine)[1],
    }
    if torch.cuda.is_available():
        kernels["GPU: every source, the whole grid"] = whole_kernel(sources, structure, Engine.choose(device="cuda"))
    # In turns, so that a machine whose speed drifts treats them all alike.
    dense = dense_gradient(result, experiment.config["dense_slice"])
    turns = [
        [count * dense(), *(seconds(partial(kernel.value_and_gradient, tables)) for kernel in kernels.values())]
        for _ in range(experiment.config["turns"])
    ]
    baseline, *medians = np.median(turns, 0)
    times = dict(zip(kernels, medians))
    rows = [
        {"work": name, "value": 1000 * each, "unit": "ms", "speedup": round(baseline / each)}
        for name, each in ({"dense 500 x 20 torch grid, scaled": baseline} | times).items()
    ]

    useful = plan.take(plan.active(sources)).work * (FORWARD_FLOPS + BACKWARD_FLOPS)
    p_member = np.asarray(result.members["p_member"])
    others = [
        (
            "arithmetic peak reached, active sources",
            100 * useful / times["kernel: active sources, in windows"] / (engine.threads * peak_flops()),
            "%",
        ),
        (
            "NUTS step outside the kernel",
            1000 * outside_the_kernel(Posterior(sources, structure, model.prior, plan, engine), mode),
            "ms",
        ),
        (
            "field model with BIC",
            seconds(lambda: fit_field(result.catalog, p_member, result.config, engine, model.field, resize=True), 1),
            "s",
        ),
    ]
    return rows + [{"work": name, "value": float(value), "unit": unit, "speedup": "-"} for name, value, unit in others]


with limited_threads(available_threads()):
    experiment.table("kernel", experiment.stage("timings", measure))
