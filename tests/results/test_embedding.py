"""A fit inside another program."""

import os
import warnings
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import numpy as np
import pytest
import torch

import miectorch
from miectorch.simulate import Cluster, region_catalog

QUICK = {"method": "laplace", "threads": 1}
TABLE = region_catalog([Cluster(120, av=0.5)], 200, limit=19).catalog


def test_it_works_in_inference_mode_and_when_numpy_raises(isochrone_file, tmp_path):
    expected = miectorch.fit(TABLE, isochrones=isochrone_file, **QUICK)
    with torch.inference_mode(), np.errstate(all="raise"):
        found = miectorch.fit(TABLE, isochrones=isochrone_file, out=tmp_path, **QUICK)
        again = miectorch.load(tmp_path).classify(TABLE)
        assert torch.is_inference_mode_enabled() and np.geterr()["under"] == "raise"
    np.testing.assert_array_equal(found.members["p_member"], expected.members["p_member"])
    np.testing.assert_allclose(again["p_member"], expected.members["p_member"], atol=0.01)


def test_the_callback_hears_of_stages_and_steps_and_can_end_the_fit():
    events = []
    miectorch.fit(TABLE, callback=events.append, **QUICK)
    stages = [event.stage for event in events if not event.steps]
    assert stages[:4] == ["reading", "start", "field", "mode"] and stages[-1] == "stars"
    assert any(event.steps and event.unit == "climbs" for event in events)
    with pytest.raises(ZeroDivisionError):
        miectorch.fit(TABLE, callback=lambda event: 1 / (event.stage != "mode"), **QUICK)


def test_fits_in_threads_leave_the_process_as_it_was(tmp_path):
    TABLE.write(path := tmp_path / "catalog.fits")
    miectorch.fit(path, out=tmp_path / "first", **QUICK)  # libraries add filters of their own as they are imported

    def state():
        return list(warnings.filters), dict(dict.items(matplotlib.rcParams)), dict(os.environ), torch.get_num_threads()

    before = state()
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda name: miectorch.fit(path, out=tmp_path / name, **QUICK), "abc"))
    assert state() == before and len({each.summary["n_members"] for each in results}) == 1
