"""Every public module under vmap and compile, whole catalogues, and the registered operator."""

import numpy as np
import pytest
import torch
from torch.func import functional_call, vmap
from torch.utils._pytree import tree_map

import miectorch
from miectorch import likelihood
from miectorch.likelihood.large import chunks, fused
from miectorch.likelihood.phase_space.frame import astrometry_of, space_values
from miectorch.likelihood.phase_space.galactic import central_state, states_of
from miectorch.likelihood.photometry import spline as photometry
from miectorch.likelihood.photometry import stellar

COUNT = 6
MODULES = [
    name
    for name in likelihood.__all__
    if isinstance(item := getattr(likelihood, name), type)
    and issubclass(item, torch.nn.Module)
    and name not in ("Part", "Term")
]


def floats(**values):
    return {name: np.array(value, float) for name, value in values.items()}


@pytest.fixture(scope="module")
def calls(region_result):
    """For each module: one of its kind, and a function that calls such a one on data whose first axis is the sources."""
    result, population, values = region_result, region_result.populations[0], region_result.parameters()
    some = result.catalog.take(np.flatnonzero(result.members["member"])[:COUNT])
    whole, data, frame = result.module(), result.tensors(some), population.model.structure.frame
    light, motion = ([data[name], data[f"{name}_covariance"]] for name in ("photometry", "astrometry"))
    state, states = central_state(frame, values), states_of(some, frame, 2.5)
    stars = tree_map(lambda each: each[:COUNT], result.stellar_data()[0])
    line, rng = torch.linspace(0.5, 1.5, COUNT).double(), np.random.default_rng(0)
    shapes = (2,), (3,), (3,), (2, 3), (2,), (), (), (3,), ()
    member_motions = likelihood.MemberMotions(
        *(torch.tensor(rng.uniform(0.1, 0.2, (COUNT, *shape))) for shape in shapes)
    )
    member_motions.errors[:, :2] += 1
    tails = floats(
        log_radius=[2],
        corotation=[0.5],
        log_spread=[-1],
        log_speed=[0],
        log_heating=[-1],
        turn=[0],
        velocity_shift=[0] * 3,
    )
    born = floats(
        state=state,
        time=[5],
        log_radius=[0],
        log_speed=[0],
        place_shape=[0] * 5,
        velocity_shape=[0] * 5,
        log_scatter=[-1],
    )
    sky = floats(center=[0, 0], log_radius=[0], stretch=[0.1, 0], core_logit=[1], segregation=[0.1])
    flow = floats(
        velocity=[0] * 3,
        gradient=[0.1] * 4,
        log_dispersion=[0],
        log_inflation=[0],
        tail_logit=[-2],
        log_radial_scatter=[0],
    )
    radial = floats(log_radius=[0], segregation=[0.1], even_logit=[-2], log_extent=[1])
    each = {"prior_shift", "centered_astrometry", "centered_covariance", "log_velocity_ratio", "part_columns"}
    space = astrometry_of(values), space_values(values)

    def plain(module, data):
        return module(*data)

    return {
        "ClusterAstrometry": (whole.cluster_astrometry, plain, motion),
        "ClusterPhotometry": (whole.cluster_photometry, plain, light),
        "ColorDistribution": (whole.cluster_photometry.colors, plain, [line]),
        "SplineSequence": (whole.cluster_photometry.sequence, plain, [line]),
        "ExtinctionLaw": (likelihood.ExtinctionLaw().double(), plain, [6000 * line]),
        "FieldMixture": (whole.field_photometry, plain, light),
        "MembershipModel": (whole, lambda module, data: module(**data), data),
        "PopulationMixture": (
            likelihood.PopulationMixture([whole, result.module(1)]),
            lambda module, data: module(**data | {name: torch.stack([data[name]] * 2) for name in each}),
            data,
        ),
        "PhaseSpace": (frame.part, lambda module, data: module(data, space[0], **space[1]), frame.data(some)),
        "StellarPhotometry": (population.stars.module(), plain, [stars]),
        "HillDrift": (likelihood.HillDrift(state[:3]), plain, [10 * line]),
        "TidalTails": (
            likelihood.TidalTails(tails, state, np.array([0.0, 10, 30])),
            lambda module, data: module(data).T,
            states,
        ),
        "FreeExpansion": (likelihood.FreeExpansion(born, state[:3]), plain, [states]),
        "RadialProfile": (
            likelihood.RadialProfile("king", radial),
            lambda module, data: module(data[0], line, data[1]),
            [line, line * line[:, None]],
        ),
        "SkyProfile": (
            likelihood.SkyProfile(sky, rng.normal(size=(40, 2)), np.ones(40)),
            plain,
            [motion[0][:, :2] / 10, 0 * line],
        ),
        "VelocityField": (likelihood.VelocityField(flow), lambda module, data: sum(module(data)), member_motions),
    }


@pytest.mark.parametrize("name", MODULES)
def test_vmap_over_sources_and_over_parameters(calls, name):
    module, call, data = calls[name]
    expected = call(module, data)
    assert expected.isfinite().all() and len(expected) == COUNT
    torch.testing.assert_close(
        vmap(lambda one: call(module, tree_map(lambda each: each[None], one))[0])(data), expected
    )
    if parameters := dict(module.named_parameters()):

        def at(values):
            return call(lambda *given, **named: functional_call(module, values, given, named), data)

        moved = {key: each + 0.01 for key, each in parameters.items()}
        found = vmap(at)(tree_map(lambda *both: torch.stack(both), parameters, moved))
        torch.testing.assert_close(found, torch.stack([expected, at(moved)]))


@pytest.mark.parametrize("name", MODULES)
def test_compiles_as_one_graph(calls, name):
    module, call, data = calls[name]
    torch.compiler.reset()
    torch.testing.assert_close(call(torch.compile(module, fullgraph=True, backend="eager"), data), call(module, data))


def value_and_gradient(module, call, data):
    """At parameters that are not the module's own, as a Pyro model calls it."""
    values = {key: (each.detach() + 0.01).requires_grad_() for key, each in module.named_parameters()}
    found = call(lambda *given, **named: functional_call(module, values, given, named), data)
    gradient = torch.autograd.grad(
        found @ torch.linspace(-1, 2, len(found)).double(), list(values.values()), materialize_grads=True
    )
    return found.detach(), torch.cat([each.flatten() for each in gradient])


@pytest.mark.parametrize("name", ["MembershipModel", "StellarPhotometry"])
def test_chunks_and_windows_change_nothing(calls, name, monkeypatch):
    expected = value_and_gradient(*calls[name])
    for each in (chunks, photometry, stellar):
        monkeypatch.setattr(each, "ELEMENTS", 100)
    torch.testing.assert_close(value_and_gradient(*calls[name]), expected)


def test_the_fused_kernel_gives_the_modules_values_and_gradients(calls, monkeypatch):
    module, call, data = calls["ClusterPhotometry"]
    data = [*data, torch.linspace(0, 2, COUNT).double()]
    expected = value_and_gradient(module, call, data)
    monkeypatch.setattr(photometry, "_FUSED_FROM", 0)
    found = value_and_gradient(module, call, data)
    assert (
        0 < (found[0] - expected[0]).abs().max() < 2e-3 and (found[1] - expected[1]).norm() < 2e-3 * expected[1].norm()
    )
    torch.compiler.reset()
    torch.testing.assert_close(torch.compile(module, fullgraph=True, backend="aot_eager")(*data), module(*data))
    with pytest.raises(RuntimeError, match="second derivative"):
        torch.autograd.grad(module(*data).sum(), module.log_dispersion, create_graph=True)


def test_opcheck(calls):
    module, _, (values, covariance) = calls["ClusterPhotometry"]
    tables = [each.detach().requires_grad_() for each in module.tables()]
    data = [values, covariance, torch.linspace(0, 1, len(tables[1]) + 1).double().repeat(COUNT, 1), module.reddening]
    outcomes = torch.library.opcheck(fused.sequence_density, (data, tables))
    plain = [each.detach() for each in tables]
    given = torch.linspace(-1, 1, COUNT).double(), fused.sequence_density(data, plain), data, plain
    assert {*outcomes.values(), *torch.library.opcheck(fused.sequence_density_backward, given).values()} == {"SUCCESS"}


def test_a_result_hands_over_what_the_quick_routes_take(region_result):
    import pyro
    from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide

    from miectorch.kernels.autograd import fused_log_likelihood

    result, kernel, tables = region_result, region_result.posterior_density(), region_result.tables()
    tables.track.requires_grad_()
    (value := fused_log_likelihood(kernel, tables)).backward()
    with torch.no_grad():
        terms = result.module().log_terms(**result.tensors())
    assert (
        value.item() == pytest.approx((terms.logsumexp(-1) - terms[:, 0]).sum().item(), rel=2e-3)
        and tables.track.grad.any()
    )

    model, mean = result.pyro_model(), result.posterior["astrometry_mean"][0]
    start = autoguide.init_to_value(values={name: torch.tensor(each) for name, each in result.parameters().items()})
    with pyro.get_param_store().scope(), torch.random.fork_rng():
        torch.manual_seed(0)
        guide = autoguide.AutoNormal(model, init_loc_fn=start, init_scale=1e-3)
        assert np.isfinite(SVI(model, guide, pyro.optim.Adam({"lr": 1e-4}), Trace_ELBO()).step())
        drawn = Predictive(model, guide=guide, num_samples=2, return_sites=["astrometry_mean"])()["astrometry_mean"]
        chain = MCMC(NUTS(model, step_size=1e-3, max_tree_depth=2, init_strategy=start), 2, 0, disable_progbar=True)
        chain.run()
        trace = pyro.poutine.trace(result.populations[0].stars.pyro_model).get_trace(*result.stellar_data())
    for draws in (drawn.reshape(-1, 3), chain.get_samples()["astrometry_mean"]):
        assert (np.abs(draws.detach().numpy() - mean.mean(0)) < 5 * mean.std(0)).all()
    assert trace.log_prob_sum().isfinite()
    with pytest.raises(miectorch.InputError, match="no population 2"):
        result.stellar_data(2)
