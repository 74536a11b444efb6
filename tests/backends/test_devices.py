"""Every torch stage keeps its tensors on the device that it was given."""

import cases
import numpy as np
import pytest
import torch
from fake_gpu import FakeGpu

from miectorch.backends import Engine
from miectorch.backends.plain import TorchClusterKernel, TorchFieldKernel
from miectorch.likelihood.field.mixture import field_data
from miectorch.results.stages.later import read_isochrones, with_later_stages


def test_the_stand_in_catches_a_tensor_that_was_left_behind():
    with FakeGpu():
        there = torch.ones(3).to("cuda") * torch.tensor(2.0)
        assert there.device.type == "cuda" and there.cpu().numpy().sum() == 6
        with pytest.raises(RuntimeError, match="two devices"):
            there + torch.ones(3)
        with pytest.raises(TypeError, match="numpy"):
            there.exp().numpy()


@pytest.mark.parametrize("av_steps", [None, 3])
def test_the_plain_kernels(av_steps):
    (arguments, tables), (data, field) = cases.random_problem(0), cases.random_field(0, 20, 3)
    with FakeGpu() as gpu:
        kernel, mixture = TorchClusterKernel(*arguments, "cuda", av_steps), TorchFieldKernel(*data, "cuda")
        found = (
            kernel.value_and_gradient(tables)[0],
            kernel.per_source(tables).av_mean,
            mixture.statistics(field).counts,
        )
    assert gpu.operations > 100 and all(np.isfinite(each).all() for each in found)


def test_the_field_is_truncated_on_the_device(result):
    mixture = result.model.field.photometry
    data = field_data(result.catalog.take(slice(300)), "photometry", mixture.low, mixture.high)
    with FakeGpu() as gpu:
        found = mixture.shares(data, Engine("torch", "cuda"))
    assert gpu.operations > 100
    for ours, expected in zip(found, mixture.shares(data, Engine())):
        np.testing.assert_allclose(ours, expected, atol=5e-3)


def test_the_public_module(region_result):
    module, tensors = region_result.module(), region_result.tensors(region_result.catalog.take(slice(30)))
    with FakeGpu():
        found = module.to("cuda").probability(**{name: each.to("cuda") for name, each in tensors.items()})
        assert found.device.type == "cuda"


@pytest.mark.parametrize("with_isochrones", [False, True])
def test_the_later_stages(region_result, isochrone_file, with_isochrones):
    config = region_result.config.updated(isochrones=isochrone_file if with_isochrones else None)
    with FakeGpu() as gpu:
        found = with_later_stages(region_result, read_isochrones(region_result.catalog, config), "cuda").summary
    assert gpu.operations > 1000 and {"av", "rotation", "half_number_radius"} <= set(found["parameters"])
    assert ("log_age" in found["parameters"]) == with_isochrones
