from dataclasses import replace

import numpy as np

from miectorch._support.collective import ONE_PROCESS
from miectorch.results.distributed import DistributedResult


def test_later_stages_see_a_sample_of_a_large_result_and_all_rows_come_back(result):
    rows = np.arange(200_000) % len(result.catalog)
    shares = DistributedResult(
        replace(result, catalog=result.catalog.take(rows), members=result.members[rows]), ONE_PROCESS
    )
    members = shares.common.members.copy()
    assert len(members) < len(rows) and members["member"].sum() == result.members["member"][rows].sum()
    members["mass"] = np.where(members["member"], members["p_member"], np.nan)
    shares.update(replace(shares.common, members=members))
    whole = shares.joined()
    assert len(whole.catalog) == len(rows) and whole.sampled.all()
    assert np.array_equal(whole.members["id"], result.members["id"][rows])
    assert np.array_equal(whole.members["mass"] == whole.members["p_member"], whole.members["member"])
