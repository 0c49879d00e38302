import math

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import stats
from sklearn import metrics as sklearn_metrics
from statsmodels.stats.multitest import multipletests

from doa_dl.metrics import PredictionProbability, jackknife_pk, prediction_probability, significance, states
from doa_dl.metrics.pairing import latest_index
from doa_dl.metrics.rules import Rules
from doa_dl.metrics.summary import score_points
from doa_dl.plain import to_plain

tied_pairs = st.lists(st.tuples(st.integers(0, 6), st.integers(0, 4)), min_size=6, max_size=40).map(np.transpose)


def test_the_worked_example_of_smith():
    estimate = jackknife_pk([0, 0, 0, 0, 0, 0, 1, 1, 2], [1, 1, 1, 1, 1, 2, 3, 3, 4])
    assert estimate == pytest.approx((0.900, 0.901, 0.117), abs=5e-4)


@given(tied_pairs)
def test_pk_is_somers_d(pairs):
    index, reference = pairs
    assume(np.ptp(index) and np.ptp(reference))
    assert prediction_probability(index, reference) == pytest.approx(
        (1 + stats.somersd(reference, index).statistic) / 2
    )


@given(tied_pairs)
def test_the_jackknife_leaves_each_point_out(pairs):
    left_out = np.array([prediction_probability(*np.delete(pairs, point, axis=1)) for point in range(pairs.shape[1])])
    assume(np.isfinite(left_out).all())
    assert jackknife_pk(*pairs).standard_error == pytest.approx(math.sqrt((len(left_out) - 1) * left_out.var()))


def test_pk_is_not_folded_and_takes_tensors_and_gaps():
    assert prediction_probability(torch.tensor([3.0, 2, 1, math.nan]), torch.tensor([1, 2, 3, 4])) == 0
    assert math.isnan(prediction_probability([1, 2], [5, 5]))


def test_each_reference_gets_the_latest_index_and_silence_gains_nothing():
    index = np.array([10, np.nan, 30])
    paired, fresh = latest_index(np.array([5.0, 10, 15]), index, np.array([4, 5, 9.9, 10, 14, 15, 21]), step_s=5)
    np.testing.assert_array_equal(paired, [np.nan, 10, 10, 10, 10, 30, 30])
    assert fresh.tolist() == [False, True, True, False, False, True, False]


def test_states_are_on_the_rounded_value_and_match_scikit_learn():
    assert states.state_of(np.array([0, 40.4, 40.5, 60.4, 60.6, 80.4, 80.5, 100])).tolist() == [0, 0, 1, 1, 2, 2, 3, 3]
    index, reference = np.random.default_rng(0).uniform(0, 100, (2, 500))
    truth, called = states.state_of(reference), states.state_of(index)
    counts = states.confusion(index, reference)
    np.testing.assert_array_equal(counts, sklearn_metrics.confusion_matrix(truth, called))
    light = states.sensitivity_and_specificity(counts)["light"]
    assert light["sensitivity"] == pytest.approx(sklearn_metrics.recall_score(truth == 2, called == 2))
    assert light["specificity"] == pytest.approx(sklearn_metrics.recall_score(truth != 2, called != 2))


def test_errors_are_averaged_over_patients_and_accuracy_is_pooled():
    rows = [("a", 30, np.nan, 0), ("a", 30, 31, 1), ("a", 50, 51, 1), ("a", 70, 71, 0), ("b", 50, 71, 1)]
    points = pd.DataFrame(rows, columns=["patient", "reference", "index", "fresh"]).assign(repeat=0)
    summary = to_plain(score_points(points, Rules(has_states=True)).summary)
    assert [summary[key]["mean"] for key in ("mae", "accuracy", "coverage")] == pytest.approx([11, 0.75, 0.6])


def test_intervals_and_tests_match_scipy_and_statsmodels():
    first, second = np.random.default_rng(1).normal(0.8, 0.05, (2, 16))
    ours = vars(significance.mean_with_interval(first))
    theirs = stats.ttest_1samp(first, 0).confidence_interval()
    assert (ours["low"], ours["high"]) == pytest.approx(theirs)
    tests = vars(significance.paired_tests(first, second))
    assert tests["t_test_p"] == pytest.approx(stats.ttest_rel(first, second).pvalue)
    assert tests["wilcoxon_p"] == pytest.approx(stats.wilcoxon(first, second).pvalue)
    simulated = stats.goodness_of_fit(stats.norm, first, statistic="ks", n_mc_samples=3000, rng=0)
    assert significance.normality_p(first) == pytest.approx(simulated.pvalue, abs=0.03)
    raw = [0.04, 0.001, 0.03, 0.5]
    assert significance.holm([*raw, math.nan])[:4] == pytest.approx(multipletests(raw, method="holm")[1])


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 3)), min_size=2, max_size=40), st.integers(1, 5))
def test_the_torchmetrics_pk_is_somers_d_over_all_batches(points, batch_size):
    metric, table = PredictionProbability(), torch.tensor([(0, 0), (5, 3), *points])
    for batch in table.split(batch_size):
        metric(*batch.T)
    assert float(metric.compute()) == pytest.approx((1 + stats.somersd(table[:, 1], table[:, 0]).statistic) / 2)
    metric.reset()
    metric.update(table[:1, 0], table[:1, 1])
    assert metric.compute().isnan()
