from dataclasses import replace

import numpy as np
import pytest
import torch
from sklearn import metrics
from sklearn.calibration import calibration_curve

from miectorch import InputError, evaluation
from miectorch.evaluation.comparison import compare
from miectorch.evaluation.outputs import latex_text
from miectorch.evaluation.strategies import Labelled, quality_table
from miectorch.evaluation.truth import read_truth

RNG = np.random.default_rng(0)
P = RNG.beta(0.3, 1, 3000)
TRUTH = RNG.random(3000) < P


@pytest.mark.parametrize("convert", [np.asarray, list, lambda values: torch.tensor(values * 1.0, requires_grad=True)])
def test_agrees_with_scikit_learn(convert):
    p, truth, chosen = convert(P), convert(TRUTH), P > 0.4
    expected = (
        metrics.recall_score(TRUTH, chosen),
        1 - metrics.precision_score(TRUTH, chosen),
        metrics.accuracy_score(TRUTH, chosen),
    )
    assert evaluation.evaluate(p, truth, 0.4) == pytest.approx(100 * np.array(expected))
    assert evaluation.confusion_matrix(p, truth, 0.4) == tuple(
        metrics.confusion_matrix(TRUTH, chosen).ravel()[[3, 1, 2, 0]]
    )
    assert evaluation.best_threshold(p, truth) == max(
        np.arange(1, 100) / 100, key=lambda each: metrics.accuracy_score(TRUTH, each < P)
    )
    table = evaluation.calibration(p, truth)
    np.testing.assert_allclose([table["share"], table["mean_p"]], calibration_curve(TRUTH, P, n_bins=10))


def test_empty_bins_are_nan_and_bad_labels_are_refused():
    table = evaluation.rates_by_bin([0.9, 0.1, 0.8], [1, 0, 0], [0.5, 2.5, 0.7], [0, 1, 2, 3])
    np.testing.assert_array_equal(
        [table["tpr"], table["cr"], table["acc"]], [[100, np.nan, np.nan], [50, np.nan, np.nan], [50, np.nan, 100]]
    )
    assert np.isnan(
        [
            evaluation.best_threshold([], []),
            *evaluation.evaluate([], []),
            evaluation.calibration([0.05], [0])["share"][5],
        ]
    ).all()
    for truth in ([1], [1, np.nan], [0, 2]):
        with pytest.raises(InputError):
            evaluation.evaluate([0.1, 0.2], truth)


def test_each_strategy_makes_no_more_errors_than_the_last(result, simulation):
    member = np.asarray(simulation.truth["true_member"]) == 1
    table = quality_table(Labelled(result, np.asarray(result.members["p_member"]) > 0.9), Labelled(result, member))
    errors = dict(zip(table["strategy"], table["fp"] + table["fn"]))
    assert (
        table["threshold"][0] == pytest.approx(0.9, abs=0.03) and errors["first"] >= errors["second"] >= errors["third"]
    )
    assert errors["third"] == sum(count for name, count in errors.items() if name.startswith("bin"))


def test_comparison_matches_components_and_sees_a_shift(result):
    swapped = {
        name: values[:, :, ::-1]
        if name in ("astrometry_weights", "astrometry_sigmas", "astrometry_correlations")
        else values
        for name, values in result.posterior.items()
    }
    members = result.members.copy()
    members["member"][np.flatnonzero(members["member"])[:3]] = False
    found = compare(result, replace(result, members=members, posterior=swapped | {"pmra": swapped["pmra"] + 5}))
    assert (found.common, found.gained, found.lost) == (result.summary["n_members"] - 3, 3, 0)
    assert found.parameters["parameter"][found.parameters["sigmas_apart"] > 0.01].tolist() == ["pmra"]
    assert found.discrepant_share == pytest.approx(100 / len(found.parameters))


def test_truth_is_matched_by_id():
    table = {"id": [30, 10, 20], "known": ["True", "false", "1"]}
    assert read_truth(table, "known", np.array([10, 20, 30]), 3).tolist() == [False, True, True]
    with pytest.raises(InputError, match="no label for 1"):
        read_truth(table, "known", np.array([10, 40]), 2)


def test_text_stays_text_in_latex():
    assert latex_text("a_b&c%\\input{x}$") == r"a\_b\&c\%\textbackslash{}input\{x\}\$"
