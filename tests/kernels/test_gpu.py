import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import cases
import numpy as np
import pytest
import torch

from miectorch.backends.plain import TorchClusterKernel, TorchFieldKernel
from miectorch.kernels.cpu import CpuClusterKernel

pytest.importorskip("triton", reason="Triton is not installed")
from miectorch.kernels.gpu import TritonClusterKernel, TritonFieldKernel, launching  # noqa: E402

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def test_reference_values():
    cases.check_kernel_against_reference(partial(TritonClusterKernel, device=DEVICE))


@pytest.mark.parametrize(
    ("count", "bands", "dimensions", "boxes", "av_max"),
    [(37, 4, 2, 2, 6), (1, 1, 3, 1, 0), (19, 8, 3, 3, 50), (17, 0, 2, 1, 1)],
)
def test_cluster_matches_the_modules(count, bands, dimensions, boxes, av_max):
    arguments, tables = cases.random_problem(bands, count, bands, dimensions, boxes, av_max)
    cases.assert_cluster_kernels_agree(
        TritonClusterKernel(*arguments, device=DEVICE), TorchClusterKernel(*arguments), tables
    )


def test_windows_and_chunks(monkeypatch):
    monkeypatch.setattr(launching, "CHUNK_TILES", 2)
    (sources, windows, *vectors), tables = cases.random_problem(1, count=40, nodes=400)
    arguments = sources, np.tile([30, 330, 100, 140], (40, 1)), *vectors
    found, expected = (
        TritonClusterKernel(*arguments, device=DEVICE).value_and_gradient(tables),
        CpuClusterKernel(*arguments).value_and_gradient(tables),
    )
    assert found[0] == pytest.approx(expected[0], rel=1e-4)
    cases.assert_close_to_scale(found[1], expected[1], 2e-3)
    assert not found[1].track[:30].any() and not found[1].track[330:].any()


@pytest.mark.parametrize("least_share", [0.0, 1e-4])
def test_a_scan_skips_nodes_and_keeps_the_likelihood(least_share):
    (sources, windows, *vectors), tables = cases.random_problem(2, count=1, nodes=400, av_max=0.1)
    tables = tables._replace(scatter=tables.scatter / 100)
    sources = sources._replace(
        photometry=tables.track[[250]], photometry_covariance=sources.photometry_covariance / 100
    )
    far = sources._replace(log_field_astrometry=sources.log_field_astrometry + 200)
    near = sources._replace(log_field_astrometry=sources.log_field_astrometry - 200)
    for own in (near, far):
        found = TritonClusterKernel(own, windows, *vectors, device=DEVICE).per_source(tables, 0.0, least_share)
        expected = TorchClusterKernel(own, windows, *vectors).per_source(tables)
        np.testing.assert_allclose(np.logaddexp(0, found.log_odds), np.logaddexp(0, expected.log_odds), atol=2e-3)
        assert (found.log_single < expected.log_single - 50) == (own is far and least_share > 0)
        assert found.windows[0, 1] - found.windows[0, 0] < 100


@pytest.mark.parametrize(("count", "features"), [(37, 5), (600, 2), (1, 3), (20, 8)])
def test_field_matches_the_modules(count, features):
    arguments, field = cases.random_field(features, count, features)
    kernel, twin = TritonFieldKernel(*arguments, device=DEVICE), TorchFieldKernel(*arguments)
    cases.assert_close_to_scale(kernel.statistics(field), twin.statistics(field), 2e-4)
    np.testing.assert_allclose(kernel.log_terms(field), twin.log_terms(field), atol=1e-3, rtol=1e-4)


@pytest.mark.parametrize("architecture", [80, pytest.param(90, marks=pytest.mark.slow)])
def test_compiles_ahead_of_time_without_spills(architecture, tmp_path):
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, Path(__file__).with_name("compile_ahead.py"), str(architecture)],
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    lines = [line.split() for line in done.stdout.splitlines()]
    assert len(lines) == 4 and all(20 < int(registers) < 255 and spilled == "0" for registers, spilled in lines)
