"""A user's own term, through a whole fit."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import miectorch
from miectorch.likelihood import Term
from miectorch.likelihood.priors import Prior, terms
from miectorch.likelihood.priors.blocks import TermPrior


class Streaming(Term):
    """Moves the mean motion by `shift`, which a measurement of its own holds at (3, -2)."""

    def priors(self):
        return {"shift": dist.Normal(torch.zeros(2), 10.0), "unused": dist.Dirichlet(torch.tensor([2.0, 6.0, 4.0]))}

    def forward(self, tables, shift, unused):
        pyro.factor("measured", -0.5 * ((shift - shift.new_tensor([3.0, -2.0])) / 0.1).square().sum())
        return tables._replace(means=tables.means + shift)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(terms, "_registered", {})
    miectorch.register_term("stream", Streaming())


@pytest.mark.filterwarnings("ignore:trying to observe")  # the module runs the term's factor outside any inference
def test_a_term_joins_the_fit_the_module_and_the_run_folder(simulation, tmp_path):
    options = {"method": "laplace", "photometry": False, "report": False, "astrometry_components": 1}
    plain = miectorch.fit(simulation.catalog, **options)
    miectorch.fit(simulation.catalog, terms=["stream"], out=tmp_path, **options)
    result = miectorch.load(tmp_path)
    shift, unused = (result.posterior[f"stream_{name}"][0] for name in ("shift", "unused"))
    assert shift.mean(0) == pytest.approx([3, -2], abs=0.03) and shift.std(0) == pytest.approx(0.1, rel=0.1)
    assert unused.mean(0) == pytest.approx([2 / 12, 6 / 12, 4 / 12], abs=0.02)
    assert result.posterior["pmra"].mean() + 3 == pytest.approx(plain.posterior["pmra"].mean(), abs=0.15)
    by_module = np.mean(
        [result.module(draw).probability(**result.tensors(draw=draw)).detach() for draw in range(30)], 0
    )
    np.testing.assert_allclose(by_module, result.members["p_member"], atol=0.04)

    terms._registered.clear()
    assert len((unknown := miectorch.load(tmp_path)).members) == len(simulation.catalog)
    with pytest.raises(miectorch.InputError, match="register_term"):
        unknown.classify(simulation.catalog)


def test_any_support_goes_to_the_flat_vector_and_back():
    prior = Prior({name: TermPrior.of("stream", name) for name in ("shift", "unused")})
    free = np.random.default_rng(0).normal(size=(3, 5, 4))
    np.testing.assert_allclose(prior.unconstrain(prior.constrain(free)), free, atol=1e-9)


def test_an_unknown_term_is_refused_before_the_fit(simulation):
    with pytest.raises(miectorch.InputError, match="'other' is not known"):
        miectorch.fit(simulation.catalog, terms=["other"])
    with pytest.raises(miectorch.InputError, match="likelihood.Term"):
        miectorch.register_term("plain", torch.nn.Linear(1, 1))
