"""Times one value and gradient, a NUTS step and the field's BIC ladder. All ratios come from this one run."""

import ctypes
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from harness import Experiment

from miectorch.engine import Engine, available_threads, limited_threads
from miectorch.field import fit_field
from miectorch.inference import Posterior
from miectorch.kernels.cpu import library
from miectorch.sampling.laplace import Laplace, curvature
from miectorch.sampling.nuts import Task, run_round
from miectorch.shortcuts.checks import plan_for, with_nodes
from miectorch.shortcuts.windows import Plan, alike_together, whole_kernel

experiment = Experiment(__doc__)
# Floating-point operations per node of a source, counted from cluster.h for 5 features and 2 boxes in A_V.
FORWARD_FLOPS, BACKWARD_FLOPS = 255, 69


def seconds(action: Callable[[], Any], repeats: int = 15) -> float:
    """The median time of `action`."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def peak_flops() -> float:
    """Of one core, on multiply-adds alone."""
    burn = library.load().miec_burn
    burn.restype, arguments = ctypes.c_double, (ctypes.c_int64(5_000_000), ctypes.byref(ctypes.c_float(0.5)))
    return burn(*arguments) / seconds(lambda: burn(*arguments))


def outside_the_kernel(posterior: Posterior, mode: np.ndarray) -> float:
    """Seconds per NUTS step, less the kernel's own: the median of several rounds."""
    frame = Laplace(mode, np.eye(len(mode)) / 50)
    for _ in range(2):
        frame = curvature(posterior, frame)[0]
    inner, spent = posterior.kernel.value_and_gradient, []

    def timed(tables: Any) -> Any:
        start = time.perf_counter()
        result = inner(tables)
        spent.append(time.perf_counter() - start)
        return result

    def one_round(seed: int) -> float:
        spent.clear()
        total = seconds(lambda: run_round(posterior, Task(frame, mode, 0.15, 5, None, seed)), 1)
        return (total - sum(spent)) / len(spent)

    posterior.kernel.value_and_gradient = timed
    return float(np.median([one_round(seed) for seed in range(7)]))


def measure() -> list[dict[str, Any]]:
    result = experiment.fit(experiment.catalog or experiment.simulate("map2").catalog, method="laplace")
    model, values, engine = result.model, result.parameters(), Engine.choose(device="cpu")
    sources, structure, mode = model.sources(result.catalog, engine), model.structure, model.prior.unconstrain(values)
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
    times = {name: seconds(lambda kernel=kernel: kernel.value_and_gradient(tables)) for name, kernel in kernels.items()}

    part, paper = sources.take(slice(experiment.config["dense_slice"])), with_nodes(model, 500).structure
    dense = whole_kernel(part._replace(av_edges=part.av_edges[:, :2]), paper, Engine("torch", av_steps=20))
    dense_tables = paper.tables(values)._replace(log_av_shares=np.zeros(1))
    baseline = seconds(lambda: dense.value_and_gradient(dense_tables), 3) * count / len(part.cell)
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
