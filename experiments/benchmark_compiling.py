"""Compiles the Triton kernels, with no GPU and an empty cache, and prints their registers, spills and compile time."""

import os
import tempfile
from itertools import product
from typing import Any

from harness import Experiment

experiment = Experiment(__doc__)


def measure() -> list[dict[str, Any]]:
    from miectorch.kernels.gpu import cluster, field
    from miectorch.kernels.gpu.compiling import compile_ahead

    rows, config = [], experiment.config
    for architecture, features, per_source in product(
        config["architectures"], config["features"], config["per_source"]
    ):
        for kernel, constants in (
            (cluster.cluster_kernel, cluster.constants(3, features, 2, per_source)),
            (field.field_kernel, field.constants(features, per_source)),
        ):
            row = {"kernel": kernel.__name__, "sm": architecture, "features": features, "per_source": per_source}
            rows.append(row | compile_ahead(kernel, constants, architecture)._asdict())
    return rows


with tempfile.TemporaryDirectory() as cache:
    os.environ |= {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": cache}
    experiment.table("compiling", experiment.stage("compiled", measure))
