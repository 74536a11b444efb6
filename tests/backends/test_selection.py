import os
import threading
from dataclasses import replace

import cases
import numpy as np
import pytest
import torch
from gaia_like import gaia_field
from launching import run

import miectorch
from miectorch.backends import Engine, available_threads
from miectorch.backends.engine import device_for_stars
from miectorch.backends.posterior import Posterior
from miectorch.backends.shortcuts.checks import with_nodes
from miectorch.backends.shortcuts.windows import Plan
from miectorch.kernels import cpu
from miectorch.likelihood.population.others import SourcesAmongOthers
from miectorch.results.membership import members_table
from miectorch.results.stars import add_stars


def test_without_a_compiler_the_fit_runs_on_the_modules_and_says_why(monkeypatch):
    table, options = (
        gaia_field(members=40, field=100)[0],
        {"method": "laplace", "photometry": False, "threads": 1, "device": "cpu", "field_components": 2},
    )
    expected = miectorch.fit(table, **options).members["p_member"]
    monkeypatch.setattr(cpu, "instruction_sets", list)
    result = miectorch.fit(table, **options)
    assert result.summary["backend"] == "torch" and any(
        "slow" in each and "not built" in each for each in result.summary["warnings"]
    )
    np.testing.assert_allclose(result.members["p_member"], expected, atol=0.02)


@pytest.mark.parametrize("fault", ["none", "wrong", "crash"])
def test_the_self_check_falls_back_on_a_bad_kernel(fault, monkeypatch):
    original = cpu.CpuClusterKernel.value_and_gradient

    def broken(self, tables):
        if fault == "crash":
            raise RuntimeError("ptxas failed")
        value, gradient = original(self, tables)
        return value, gradient._replace(track=gradient.track * (1.2 if fault == "wrong" else 1))

    monkeypatch.setattr(cpu.CpuClusterKernel, "value_and_gradient", broken)
    (sources, _, *vectors), tables = cases.random_problem(0)
    engine = Engine()
    engine.check_cluster(sources, tables, *vectors)
    assert (engine.backend, len(engine.warnings)) == (("cpu-kernel", 0) if fault == "none" else ("torch", 1))
    assert fault == "none" or ("ptxas" if fault == "crash" else "gradient by track") in engine.warnings[0]


def test_triton_serves_populations_with_space_motions_and_ages(caplog):
    pytest.importorskip("triton", reason="Triton is not installed")
    saved = miectorch.load(cases.DATA / "run-format-2")
    assert len(saved.populations) == 2 and all(each.model.motion and each.stars.has_ages for each in saved.populations)
    part = saved.catalog.take(np.argsort(saved.members["p_member"])[:: len(saved.catalog) // 12])
    populations = [replace(each, model=with_nodes(each.model, 48)) for each in saved.populations]
    model, point = populations[0].model, saved.model.prior.unconstrain(saved.parameters())
    tables, gradients = [], []
    for engine in (on_triton := Engine.choose("triton"), Engine()):
        tables.append(members := members_table(part, populations, saved.config, engine, count=2))
        add_stars(members, part, populations, saved.config)
        sources = SourcesAmongOthers.among(model.sources(part, engine), *np.full((2, len(part)), -1.0))
        plan = Plan(np.zeros(len(part)), np.tile([0, 48], (len(part), 2)))
        gradients.append(np.append(*Posterior(sources, model.structure, model.prior, plan, engine)(point)))
    assert on_triton.backend == "triton", caplog.text
    np.testing.assert_allclose(*gradients, rtol=2e-3, atol=2e-3)
    for name in ("p_population", "av", "mass"):
        np.testing.assert_allclose(tables[0][name], tables[1][name], atol=2e-3)
    assert np.isfinite(tables[0]["mass"]).any()


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_fit_on_the_gpu(result, simulation):
    on_gpu = miectorch.fit(simulation.catalog, method="laplace", device="cuda")
    assert on_gpu.summary["backend"] == "triton" and (on_gpu.members["member"] != result.members["member"]).sum() <= 2


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_cuda_without_a_gpu_is_bad_input(cli, catalog_file, tmp_path):
    status, _, err = cli("fit", catalog_file, "--out", tmp_path / "run", "--device", "cuda")
    assert status == 2 and "needs a GPU" in err and not (tmp_path / "run").exists()


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="needs CPU affinity")
def test_threads_stay_within_the_affinity(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1, 2, 3})
    assert [available_threads(count) for count in (None, 3, 64)] == [4, 3, 4]
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")
    assert available_threads() == 2


def test_parallel_chains_need_no_main_guard(tmp_path):
    (tmp_path / "script.py").write_text(
        "import miectorch, gaia_like\nprint('once')\ntable = gaia_like.gaia_field(members=40, field=100)[0]\n"
        "print(miectorch.fit(table, photometry=False, max_draws=10, threads=2).posterior['pmra'].shape)\n"
    )
    assert run(tmp_path / "script.py") == "once\n(2, 10)\n"


def test_chunks_side_by_side_change_no_bit_and_keep_to_the_threads(result, simulate):
    large = simulate(sources=30_000, member_fraction=0.01).catalog
    alone, together = (result.classify(large, threads=threads) for threads in (1, 2))
    assert all(np.array_equal(alone[name], together[name]) for name in ("id", "p_member", "av"))

    def work(item, engine):
        return item, engine.threads, torch.get_num_threads(), threading.get_ident()

    items, inner, in_torch, workers = zip(*Engine(threads=2).map(work, range(50)))
    assert items == tuple(range(50)) and set(inner + in_torch) == {1} and len(set(workers)) <= 2


def test_a_failing_gpu_kernel_gives_way_to_the_cpus_in_classify_too(result, monkeypatch):
    gpu = pytest.importorskip("miectorch.kernels.gpu", reason="Triton is not installed")
    monkeypatch.setattr(gpu.TritonFieldKernel, "terms_on_device", lambda self, field: torch.zeros(1, 1))
    engine, part = Engine.choose("triton"), result.catalog.take(slice(16))
    found = result.model.field.log_density(part, engine)
    assert (engine.backend, engine.device) == ("cpu-kernel", "cpu") and "log terms" in engine.warnings[0]
    np.testing.assert_array_equal(found, result.model.field.log_density(part, Engine()))


@pytest.fixture
def one_gpu(monkeypatch):
    for name, answer in (("is_available", True), ("current_device", 0), ("device_count", 1)):
        monkeypatch.setattr(torch.cuda, name, lambda answer=answer: answer)
    monkeypatch.setattr("miectorch.backends.engine.find_spec", lambda name: name)


def test_ranks_share_a_gpu_and_the_cpus_kernel_says_where_it_runs(one_gpu, monkeypatch):
    monkeypatch.setenv("LOCAL_RANK", "1")
    assert Engine.choose(device="cuda").device == "cuda:0"
    assert Engine.choose("cpu-kernel", "cuda").device == "cpu"


def test_a_small_classification_stays_on_the_cpu(result, one_gpu, caplog):
    caplog.set_level("INFO", "miectorch")
    assert len(result.classify(result.catalog)) == len(result.catalog) and "Computing on the CPU" in caplog.text


def test_a_small_fit_stays_on_the_cpu(one_gpu):
    choices = [{"sources": 10_000}, {"sources": 10**7}, {"sources": 10_000, "device": "cuda"}]
    assert [Engine.choose(**each).device for each in choices] == ["cpu", "cuda:0", "cuda:0"]


def test_each_kernel_and_stage_runs_where_its_size_suits(one_gpu, monkeypatch):
    engine = Engine.choose(device="cuda", threads=2)
    assert [engine.for_rows(count).backend for count in (2000, 200_000)] == ["cpu-kernel", "triton"]
    assert isinstance(engine.cluster(*cases.random_problem(0)[0]), cpu.CpuClusterKernel)
    assert Engine.choose("triton", "cuda").for_rows(10).backend == "triton"
    assert [device_for_stars("cuda", backend) for backend in (None, "torch")] == ["cpu", "cuda:0"]
    in_pool = engine.map(lambda *_: threading.current_thread() is not threading.main_thread(), range(4))
    assert all(in_pool) == (available_threads() > 1)


def test_many_bands_stay_on_the_cpu(one_gpu):
    fewer, more = (Engine.choose(device="cuda", features=count) for count in (8, 9))
    assert (fewer.backend, more.backend) == ("triton", "cpu-kernel") and "up to 7 bands" in more.warnings[0]
