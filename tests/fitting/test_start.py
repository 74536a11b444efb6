import pytest

import miectorch
from miectorch.search import sighting


@pytest.fixture(scope="module")
def searched_whole(simulate):
    return miectorch.fit(simulate(sources=6000).catalog, method="laplace", threads=1)


def promised(result):
    return float(result.summary["candidates"][0].split("about ")[1].split()[0].replace(",", ""))


@pytest.mark.parametrize("sizes", [(100, 3000, 10**6), (3000,)])
def test_a_search_of_a_sample_finds_the_whole_cluster(sizes, searched_whole, monkeypatch, caplog):
    monkeypatch.setattr(sighting, "SEARCHED", sizes)
    with caplog.at_level("INFO", "miectorch"):
        result = miectorch.fit(searched_whole.catalog, method="laplace", threads=1)
    assert (result.members["member"] != searched_whole.members["member"]).sum() < 0.02 * result.summary["n_members"]
    assert promised(result) == pytest.approx(promised(searched_whole), rel=0.3) and not result.summary["warnings"]
    assert caplog.text.count("Cluster: --center") == 1 and ("sees 1 in 2.0" in caplog.text) == (len(sizes) == 1)
