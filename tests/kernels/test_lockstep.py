"""Chains and populations on a GPU launch together, and get what each would get alone."""

from contextlib import nullcontext

import cases
import numpy as np
import pytest
import torch
from fake_gpu import FakeGpu

import miectorch
from miectorch.backends import Engine
from miectorch.backends.posterior import Posterior
from miectorch.backends.shortcuts.checks import with_nodes
from miectorch.backends.shortcuts.windows import Plan
from miectorch.inference.sampling.chains import Chains
from miectorch.inference.sampling.laplace import Laplace
from miectorch.inference.sampling.nuts import Task, run_round
from miectorch.kernels import layout
from miectorch.kernels.cpu import CpuClusterKernel
from miectorch.kernels.lockstep import in_lockstep

pytest.importorskip("triton", reason="Triton is not installed")
from miectorch.kernels.gpu import TritonClusterKernel  # noqa: E402

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def posterior_of(result, engine, count=12):
    """On a few members, which is what Triton's interpreter can afford."""
    model = with_nodes(result.model, 48)
    sources = model.sources(result.catalog.take(np.argsort(-result.members["p_member"])[:count]), Engine())
    return Posterior(sources, model.structure, model.prior, Plan(np.zeros(count), np.tile([0, 48], (count, 2))), engine)


def test_kernels_and_sets_of_tables_get_their_own_sums():
    problems = [cases.random_problem(seed, count, bands=1) for seed, count in ((0, 20), (1, 5))]
    kernels = [TritonClusterKernel(*arguments, device=DEVICE) for arguments, _ in problems]

    def climb(job):
        index, steps = job
        arguments, tables = problems[index]
        for _ in range(steps):
            tables = tables._replace(means=tables.means + 0.1 * steps)
            value, gradient = CpuClusterKernel(*arguments).value_and_gradient(tables)
            expected = layout.flatten((*gradient, np.array(value)))
            np.testing.assert_allclose(kernels[index].sums(tables), expected, atol=2e-3 * np.abs(expected).max())
        return job

    jobs = [(0, 2), (1, 1), (0, 1), (1, 0)]
    assert in_lockstep(climb, jobs) == jobs


def test_an_error_ends_every_coroutine():
    (arguments, tables), left = cases.random_problem(0, 5, bands=1), []
    kernel = TritonClusterKernel(*arguments, device=DEVICE)

    def work(index):
        try:
            with torch.no_grad():
                return 1 / index, kernel.sums(tables)
        finally:
            left.append(index)

    with pytest.raises(ZeroDivisionError):
        in_lockstep(work, [1, 0])
    assert sorted(left) == [0, 1] and torch.is_grad_enabled()


def test_a_phase_space_stays_on_the_device_and_has_the_cpus_gradient():
    saved = miectorch.load(cases.DATA / "run-format-4-space")
    point, engine = saved.model.prior.unconstrain(saved.parameters()), Engine.choose("triton")
    found, expected = (np.append(*posterior_of(saved, each)(point)) for each in (engine, Engine()))
    assert saved.model.structure.frame and engine.backend == "triton" and not engine.failed_checks
    np.testing.assert_allclose(found, expected, rtol=2e-3, atol=5e-3)


@pytest.mark.skipif(torch.cuda.is_available(), reason="it counts on the stand-in for a GPU")
def test_a_step_of_all_chains_is_one_upload_one_launch_and_one_synchronisation(result, monkeypatch):
    on_cpu, launches, gpu = posterior_of(result, Engine()), [], FakeGpu()

    def launch(self, chunk, flat, like, out):
        """The CPU's kernel stands in for the launch, out of the counter's sight."""
        launches.append(len(flat))
        with torch._C.DisableTorchFunction():
            for tables, sums in zip(flat.numpy(), out.numpy()):
                value, gradient = on_cpu.kernel.value_and_gradient(type(like)(*layout.unflatten(tables, like)))
                sums[0] = layout.flatten((*gradient, np.array(value)), float)

    monkeypatch.setattr(TritonClusterKernel, "_launch", launch)
    monkeypatch.setattr(torch.Tensor, "pin_memory", lambda self: self)
    monkeypatch.setattr(torch.cuda, "device", lambda _: nullcontext())
    mode, engine = result.model.prior.unconstrain(result.parameters()), Engine("triton", "cuda:0")
    tasks = [Task(Laplace(mode, 0.1 * np.eye(len(mode))), mode, 0.3, 2, None, seed) for seed in range(4)]
    with gpu, Chains(engine, len(tasks), by_sources=False) as chains:
        on_gpu = posterior_of(result, engine)
        on_gpu(mode)  # the first call has its check against Pyro
        gpu.uploads, gpu.synchronizations, on_gpu.evaluations, launches[:] = 0, 0, 0, []
        chains.target(lambda _: on_gpu)
        rounds = chains.run(tasks)
    assert gpu.uploads == gpu.synchronizations == len(launches) > 10
    assert sum(launches) == on_gpu.evaluations > 2.5 * len(launches) and launches[0] == len(tasks)
    for together, task in zip(rounds, tasks):
        np.testing.assert_allclose(together.draws, run_round(on_cpu, task).draws, atol=1e-3)
