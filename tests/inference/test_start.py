import pytest

import miectorch
from miectorch.backends import Engine
from miectorch.inference.mode import climber as mode
from miectorch.search import views as sighting
from miectorch.search.census import proposal


@pytest.fixture(scope="module")
def searched_whole(simulate):
    return miectorch.fit(simulate(sources=6000).catalog, method="laplace", threads=1)


def seed_size(result):
    return float(result.summary["candidates"][0].split("about ")[1].split()[0].replace(",", ""))


@pytest.mark.parametrize("sizes", [(100, 3000, 10**6), (3000,)])
def test_a_search_of_a_sample_finds_the_whole_cluster(sizes, searched_whole, monkeypatch, caplog):
    monkeypatch.setattr(sighting, "SEARCHED", sizes)
    with caplog.at_level("INFO", "miectorch"):
        result = miectorch.fit(searched_whole.catalog, method="laplace", threads=1)
    assert (result.members["member"] != searched_whole.members["member"]).sum() < 0.02 * result.summary["n_members"]
    assert seed_size(result) == pytest.approx(searched_whole.summary["n_members"], rel=0.3)
    assert not result.summary["warnings"]
    assert caplog.text.count("Cluster: --center") == 1 and ("sees 1 in 2.0" in caplog.text) == (len(sizes) == 1)


def test_a_draft_on_fewer_rows_ends_with_the_same_members(searched_whole, monkeypatch):
    monkeypatch.setattr(proposal, "_DRAFT_ROWS", 1000)
    monkeypatch.setattr(proposal, "_DRAFT_MEMBERS", 100)
    assert proposal.propose(searched_whole.catalog, searched_whole.config, Engine()).size < 3000
    result = miectorch.fit(searched_whole.catalog, method="laplace", threads=1)
    assert (result.members["member"] != searched_whole.members["member"]).sum() < 0.02 * result.summary["n_members"]
    assert result.summary["candidates"] == searched_whole.summary["candidates"] and not result.summary["warnings"]


def test_a_sample_of_the_members_steers_the_climbs_and_leaves_the_intervals_alone(searched_whole, monkeypatch):
    monkeypatch.setattr(mode, "_STEERING", 60)
    result = miectorch.fit(searched_whole.catalog, method="laplace", threads=1)
    assert result.summary["converged"]
    for name in ("pmra", "pmdec", "member_fraction", "binary_fraction"):
        found, expected = (each.summary["parameters"][name] for each in (result, searched_whole))
        assert found["std"] == pytest.approx(expected["std"], rel=0.2)
        assert found["median"] == pytest.approx(expected["median"], abs=0.5 * expected["std"])
