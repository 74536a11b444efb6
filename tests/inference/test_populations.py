"""Several populations in one fit, against a known truth."""

import arviz
import numpy as np
import pytest
import torch
from astropy.table import Table

import miectorch
from miectorch.backends import Engine
from miectorch.backends.posterior import Posterior
from miectorch.backends.shortcuts.windows import Plan, Scanner
from miectorch.inference.sampling.checkpoints import Checkpoints
from miectorch.likelihood.population.others import SourcesAmongOthers
from miectorch.simulate import Cluster, region_catalog, synthetic_catalog

QUICK = {"method": "laplace", "threads": 1, "bands": ["G"], "color": "BP-RP", "measure_extinction": False}
YOUNG = Cluster(300, 6.8, 350, (-10, 16, 17), 2, 0.5, av=0.3)
OLDER = Cluster(200, 7.6, 390, (-11, 12, 21), 4, 0.7, av=0.3, disc_fraction=0, scatter=0.03, offset=(0.2, -0.3))


@pytest.fixture(scope="module")
def pair():
    return region_catalog([YOUNG, OLDER], 900, 1.5, seed=1, limit=19.5)


@pytest.fixture(scope="module")
def both(pair):
    return miectorch.fit(pair.catalog, populations="auto", **QUICK)


def test_auto_finds_both_and_tells_them_apart(pair, both):
    members, true = both.members, pair.truth["true_population"]
    assert [each["n_members"] for each in both.summary["populations"]] == pytest.approx(np.bincount(true)[1:], rel=0.05)
    assert np.mean(members["population"][true > 0] == true[true > 0]) > 0.96
    np.testing.assert_allclose(members["p_population"].sum(1), members["p_member"], atol=1e-9)
    for found, cluster in zip(both.summary["populations"], (YOUNG, OLDER)):
        assert found["parameters"]["distance"]["median"] == pytest.approx(cluster.distance, rel=0.01)
        assert found["parameters"]["radial_velocity"]["median"] == pytest.approx(cluster.velocity[2], abs=1.2)
    assert both.summary["parameters"] == both.summary["populations"][0]["parameters"]


def test_the_run_folder_classify_and_the_modules_hold_both(pair, both, tmp_path):
    both.save(tmp_path)
    run = miectorch.load(tmp_path)
    again = run.classify(pair.catalog)
    for name in ("p_population", "distance"):
        np.testing.assert_allclose(again[name], both.members[name], atol=1e-4)
    assert "Population 2" in (tmp_path / "report.html").read_text()
    second = Table.read(tmp_path / "distributions_2.ecsv")
    parallax = second[second["feature"] == "parallax"]
    assert parallax["value"][parallax["density"].argmax()] == pytest.approx(1000 / OLDER.distance, abs=0.04)
    assert arviz.from_netcdf(tmp_path / "posterior.nc").posterior_2["pmdec"].mean() < 7
    with torch.no_grad():
        shares = run.module().log_terms(**run.tensors()).softmax(-1)[:, 1:].numpy()
    assert np.abs(shares - both.members["p_population"]).mean() < 0.005
    drawn, truth = synthetic_catalog(run)
    found, member = run.classify(drawn), truth["true_member"] == 1
    assert np.mean(found["population"][member] == truth["true_population"][member]) > 0.93


def test_one_population_given_the_other_has_the_joint_likelihood(both):
    """Between two draws of the first, the kernel's density must change as the mixture module's does."""
    catalog, engine = both.catalog.take(slice(300)), Engine("torch")
    first, second = both.populations
    theirs, values = second.model.sources(catalog, engine), second.parameters(0)
    odds = Scanner(theirs, second.model.structure, engine)(second.model.structure.tables(values)).log_odds
    ours = SourcesAmongOthers.among(
        first.model.sources(catalog, engine), odds, second.model.structure.tables(values).cell_logits[theirs.cell]
    )
    everything = Plan(np.zeros(300), np.tile([0, first.model.structure.color_nodes], (300, 2)))
    posterior, changes = Posterior(ours, first.model.structure, first.model.prior, everything, engine), []
    for draw in (0, 3, 8):
        module, tensors = both.module(0), both.tensors(catalog, 0)
        module.populations[0], tensors["prior_shift"][0] = (
            both.module(draw).populations[0],
            both.tensors(catalog, draw)["prior_shift"][0],
        )
        free = first.model.prior.unconstrain(first.parameters(draw))
        changes.append(posterior(free)[0] - first.model.prior.forward(free)[1] - module(**tensors).sum().item())
    assert np.ptp(changes) < 0.02


def test_centres_choose_and_nuts_resumes_for_each(pair, tmp_path, monkeypatch):
    options = QUICK | {"method": "nuts", "max_draws": 8, "photometry": False, "center": [(-5.95, 6.5), (-6.0, 9.6)]}
    whole, save, saved = miectorch.fit(pair.catalog, **options), Checkpoints.save, []

    def interrupt_once(self, stage, state):
        saved.append(stage)
        state = save(self, stage, state)
        if stage == "sampling-2" and saved.count(stage) == 2:
            raise KeyboardInterrupt
        return state

    monkeypatch.setattr(Checkpoints, "save", interrupt_once)
    with pytest.raises(KeyboardInterrupt):
        miectorch.fit(pair.catalog, out=tmp_path, **options)
    done, resumed = len(saved), miectorch.fit(pair.catalog, out=tmp_path, resume=True, **options)
    assert set(saved[done:]) == {"sampling-2"}
    for ours, theirs in zip(resumed.populations, whole.populations, strict=True):
        np.testing.assert_array_equal(ours.posterior["pmdec"], theirs.posterior["pmdec"])
    found = sorted(each.posterior["pmdec"].mean() for each in resumed.populations)
    assert found == pytest.approx([6.5, 9.6], abs=0.3)


def test_one_cluster_is_not_split_and_more_than_there_are_gets_a_warning():
    table = region_catalog([YOUNG], 600, 1.5, seed=2, limit=19.5).catalog
    assert len(miectorch.fit(table, populations="auto", **QUICK).populations) == 1
    asked = miectorch.fit(table, populations=3, **QUICK)
    assert len(asked.populations) == 1 and "support only 1" in " ".join(asked.summary["warnings"])
    with pytest.raises(miectorch.InputError, match="at least 1"):
        miectorch.fit(table, populations=0)


def test_twins_differ_on_the_sky_alone():
    twins = [Cluster(220, av=0.5, radius=0.8, offset=(side, 0)) for side in (-0.35, 0.35)]
    result = miectorch.fit(region_catalog(twins, 600, seed=3, limit=19.5).catalog, populations="auto", **QUICK)
    places = sorted(each["parameters"]["ra"]["median"] for each in result.summary["populations"])
    assert places == pytest.approx(60 + np.array([-0.35, 0.35]) / np.cos(np.radians(30)), abs=0.05)
