"""The sampler on densities whose answers are known."""

from contextlib import nullcontext
from types import SimpleNamespace

import arviz
import numpy as np
import pytest
from scipy.special import digamma, polygamma
from scipy.stats import norm

from miectorch.inference.sampling.checkpoints import Checkpoints
from miectorch.inference.sampling.diagnostics import diagnose
from miectorch.inference.sampling.laplace import Laplace, adapt_frame, allow_for_skew, climb, curvature
from miectorch.inference.sampling.leapfrog import VectorNUTS
from miectorch.inference.sampling.nuts import Round, Task, run_round
from miectorch.inference.sampling.sampler import Goal, Sampler
from miectorch.inference.sampling.target import Approximation

MEAN, COVARIANCE = np.array([1.0, -2, 0.5]), np.array([[0.01, 0.018, 0], [0.018, 0.04, 0], [0, 0, 1.5]])


def gaussian(point):
    gradient = np.linalg.solve(COVARIANCE, MEAN - point)
    return -0.5 * (MEAN - point) @ gradient, gradient


def test_laplace_and_nuts_on_a_known_gaussian():
    frame = climb(gaussian, curvature(gaussian, Laplace(np.zeros(3), np.eye(3)))[0], 50)[0]
    np.testing.assert_allclose(frame.mode, MEAN, atol=1e-2)
    np.testing.assert_allclose(frame.root @ frame.root.T, COVARIANCE, atol=1e-8)
    rough = Laplace(frame.mode, 1.5 * frame.root)
    warm = run_round(gaussian, Task(rough, MEAN, 0.3, 600, 0.8, 1))
    better = adapt_frame(rough, warm.draws, warm.gradients)
    np.testing.assert_allclose(better.root @ better.root.T, COVARIANCE, rtol=0.15, atol=0.01)
    drawn = run_round(gaussian, Task(better, MEAN, 0.7, 1000, None, 2))
    np.testing.assert_allclose(np.cov(drawn.draws.T), COVARIANCE, rtol=0.2, atol=0.02)
    np.testing.assert_allclose(drawn.lp, [gaussian(draw)[0] for draw in drawn.draws])
    overlong = run_round(gaussian, Task(better, MEAN, 100.0, 5, None, 2))
    assert overlong.diverging.all() and overlong.stuck and not drawn.diverging.any() and not drawn.stuck


def test_skew_moves_laplace_from_the_mode_to_the_mean():
    shapes = np.array([2.0, 5.0, 30.0])  # the logarithms of Gamma variables, whose moments are known

    def density(point):
        return (shapes * point - np.exp(point)).sum(), shapes - np.exp(point)

    found = allow_for_skew(density, Laplace(np.log(shapes), np.diag(shapes**-0.5)))
    left = (found.mode - digamma(shapes)) / (np.log(shapes) - digamma(shapes))
    assert (np.abs(left) < 0.5 / shapes).all()  # the correction is of first order in 1 / shape
    np.testing.assert_allclose(np.diag(found.root @ found.root.T), polygamma(1, shapes), rtol=0.05)
    same = allow_for_skew(gaussian, Laplace(MEAN, np.linalg.cholesky(COVARIANCE)))
    np.testing.assert_allclose([same.mode, *(same.root @ same.root.T)], [MEAN, *COVARIANCE], atol=1e-8)


def test_diagnostics_follow_theory_and_see_chains_apart():
    noise = norm.rvs(size=(4, 3000, 1), random_state=0)
    for step in range(1, 3000):
        noise[:, step] += 0.8 * noise[:, step - 1]
    found = diagnose({"x": noise})
    assert found.max_rhat < 1.01 and found.min_ess == pytest.approx(12_000 * 0.2 / 1.8, rel=0.2)
    apart = diagnose({"x": noise, "stuck": noise + np.arange(4)[:, None, None]})
    assert apart.max_rhat > 1.1 and apart.slowest == "stuck"


def test_the_numpy_leapfrog_gives_the_draws_of_pyro(monkeypatch):
    def banana(point):
        bend = point[1] - point[0] ** 2
        return -0.5 * point[0] ** 2 - bend**2, np.array([4 * point[0] * bend - point[0], -2 * bend])

    frame = Laplace(np.zeros(2), np.eye(2))
    tasks = [Task(frame, np.ones(2), 0.3, 25, 0.8, 1), Task(frame, np.ones(2), 0.9, 60, None, 2)]
    quick = [run_round(banana, task) for task in tasks]
    monkeypatch.delattr(VectorNUTS, "_build_tree")
    monkeypatch.delattr(VectorNUTS, "_is_turning")
    for ours, pyros in zip(quick, (run_round(banana, task) for task in tasks)):
        np.testing.assert_allclose(ours.draws, pyros.draws, atol=1e-3)
        assert np.array_equal(ours.diverging, pyros.diverging) and ours.step_size == pytest.approx(
            pyros.step_size, 1e-3
        )
    assert quick[1].diverging.any() and not quick[1].diverging.all()


def test_chains_that_differ_in_spread_alone_get_the_rhat_of_arviz():
    draws = norm.rvs(size=(4, 1000), random_state=1) * np.array([1, 1, 1, 3])[:, None]
    assert diagnose({"x": draws[..., None]}).max_rhat == pytest.approx(float(arviz.rhat(draws)), abs=0.003)
    assert arviz.rhat(draws) > 1.1


@pytest.mark.parametrize(("astray", "converged"), [(300, True), (10**6, False)])
def test_draws_from_a_minor_mode_that_a_chain_has_left_count_as_warm_up(astray, converged):
    rng, drawn = np.random.default_rng(0), [0]

    def independent_draws(tasks):
        count = tasks[0].count
        draws = rng.normal(size=(2, count, 1))
        draws[0, drawn[0] + np.arange(count) < astray] += 10
        drawn[0] += count
        return [Round(own, -own, np.zeros(count), np.ones(count), np.zeros(count, bool), 0.5) for own in draws]

    target = SimpleNamespace(
        tolerance=1, first=lambda probes: Approximation(1, probes), recipe=lambda *_, **__: None, error=lambda *_: 0,
        adapted=lambda same, _: same, widened=lambda same, _: same, quantities=lambda draw: {"x": draw},
    )  # fmt: skip
    chains = nullcontext(SimpleNamespace(target=lambda _: None, run=independent_draws))
    done = Sampler(target, Goal(2, 600, False, 0), Checkpoints()).run(Laplace(np.zeros(1), np.eye(1)), lambda _: chains)
    assert done.converged == converged and (done.draws.mean() < 0.5) == converged
    assert done.draws.shape[:2] == done.statistics["lp"].shape and (done.draws.shape[1] == 600) != converged


@pytest.mark.parametrize("step", [0.5, 1e-3])
def test_the_energy_and_the_tree_depth_are_arvizs(step):
    size, count = 6, 600 if step > 0.1 else 5
    task = Task(Laplace(np.zeros(size), np.eye(size)), np.ones(size), step, count, None, 1)
    done = run_round(lambda point: (-0.5 * point @ point, -point), task)
    assert (done.reached_max_treedepth == (step < 0.1)).all()
    if step > 0.1:  # twice the kinetic energy is a chi-square
        kinetic = done.energy + done.lp
        assert kinetic.min() > 0 and 2 * kinetic.mean() == pytest.approx(size, rel=0.1)
        assert arviz.bfmi(done.energy[None])[0] == pytest.approx(1, abs=0.3)
