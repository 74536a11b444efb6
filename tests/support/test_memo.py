import numpy as np

from miectorch._support.collective import union_of_rows
from miectorch._support.memo import RowMemo, row_keys


def test_a_row_is_computed_once_in_whatever_selection_it_comes():
    table, memo, asked = np.random.default_rng(0).random((2, 300)), RowMemo(), []

    def differences(own):
        return memo(row_keys(own), lambda rows: asked.append(len(rows)) or own[0, rows] - own[1, rows])

    for own in (table[:, :200], table[:, ::-1], table[:, 5:9], table[::-1]):
        np.testing.assert_array_equal(differences(own), own[0] - own[1])
    assert asked == [200, 100, 300]


def test_a_union_of_rows_is_numpys():
    pieces = [np.random.default_rng(size).integers(0, 50, size) for size in (0, 30, 7)]
    np.testing.assert_array_equal(union_of_rows(pieces), np.unique(np.concatenate(pieces)))
