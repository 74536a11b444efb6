"""The modules as other torch code uses them."""

import cases
import numpy as np
import pytest
import torch

from miectorch.backends.plain import TorchClusterKernel, TorchFieldKernel
from miectorch.likelihood import ExtinctionLaw
from miectorch.likelihood.photometry.extinction import log_av_integral


def test_no_tensor_is_made_on_the_default_device(result):
    """With `meta` as the default, a tensor made without naming its device cannot mix with the CPU's."""
    module, inputs, law, wavelength = (
        result.module(),
        result.tensors(result.catalog.take(slice(20))),
        ExtinctionLaw(),
        torch.tensor([5000.0]),
    )
    on_grid, light = (
        cases.reference_module(color_nodes=50, av_steps=5),
        [inputs[name] for name in ("photometry", "photometry_covariance", "av_max")],
    )
    (arguments, tables), (field_arguments, field) = cases.random_problem(0), cases.random_field(0)
    expected = module(**inputs)
    with torch.device("meta"):
        found = module(**inputs)
        found.sum().backward()
        others = [
            *on_grid.posterior_means(*light),
            *module.cluster_photometry.posterior_means(*light),
            law(wavelength),
            on_grid.colors(light[2]),
        ]
        kernel = TorchClusterKernel(*arguments)
        arrays = [
            kernel.value_and_gradient(tables)[1].track,
            kernel.per_source(tables).av_mean,
            TorchFieldKernel(*field_arguments).statistics(field).outer,
        ]
    assert (
        torch.equal(found, expected)
        and all(each.device.type == "cpu" for each in others)
        and all(np.isfinite(each).all() for each in arrays)
    )


def test_batches_float32_and_state_dict(result):
    module, inputs = result.module(0), result.tensors(result.catalog.take(slice(24)))
    expected = module.probability(**inputs).detach()
    other = result.module(1).float()
    other.load_state_dict(module.state_dict())
    batched = {name: values.float().unflatten(0, (4, 6)).requires_grad_() for name, values in inputs.items()}
    found = other.probability(**batched)
    found.sum().backward()
    assert found.dtype == torch.float32 and found.shape == (4, 6)
    np.testing.assert_allclose(found.detach().flatten(), expected, atol=2e-3)
    assert all(each.grad.isfinite().all() for each in (*other.parameters(), *batched.values()))


def test_gradient_by_the_photometry(result):
    module, inputs = (
        result.module(),
        result.tensors(result.catalog.take(np.flatnonzero(np.isfinite(result.catalog.photometry).all(1))[:2])),
    )
    assert torch.autograd.gradcheck(
        lambda values: module(**inputs | {"photometry": values}),
        inputs["photometry"].requires_grad_(),
        atol=1e-4,
        rtol=1e-3,
    )


@pytest.mark.parametrize("t", [-3000.0, 3000.0])
def test_float32_gradient_far_in_the_tail(t):
    t = torch.tensor(t, requires_grad=True)
    log_av_integral(t, *torch.tensor([10.0, 0.0, 2.0])).backward()
    assert t.grad.item() == pytest.approx(3000 if t < 0 else -2980, rel=1e-3)
