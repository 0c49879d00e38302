import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn import calibration, metrics

from doa_dl.metrics.responsiveness import delays_s
from doa_dl.metrics.rules import Rules
from doa_dl.metrics.summary import patient_scores, score_points
from doa_dl.plain import to_plain


def points_of(index, reference, patient="a"):
    table = {"time_s": np.arange(len(index)), "reference": reference, "index": index, "fresh": 1}
    return pd.DataFrame({"patient": patient, "recording": patient, "repeat": 0, **table})


@given(st.integers(0, 2**16))
def test_a_probability_is_scored_as_scikit_learn_scores_it(seed):
    rng = np.random.default_rng(seed)
    index = rng.random(300).round(2) * 0.999 + 0.0005
    reference = np.append([0, 1], rng.random(298) < index[2:] ** 2).astype(float)
    scored = to_plain(score_points(points_of(index, reference), Rules(is_binary=True)))
    own = scored["patients"]["a"]
    assert own["auroc"] == pytest.approx(metrics.roc_auc_score(reference, index))
    assert own["sensitivity"] == pytest.approx(metrics.recall_score(reference, index >= 0.5))
    assert own["specificity"] == pytest.approx(metrics.recall_score(reference, index >= 0.5, pos_label=0))
    assert own["brier"] == pytest.approx(metrics.brier_score_loss(reference, index))
    observed, predicted = calibration.calibration_curve(reference, np.nextafter(index, 1), n_bins=10)
    bins = pd.DataFrame(scored["calibration"])
    np.testing.assert_allclose(bins[["responsive", "probability"]].T, [observed, predicted])
    expected = np.average(np.abs(observed - predicted), weights=bins["points"])
    assert scored["summary"]["calibration_error"]["mean"] == pytest.approx(expected)
    assert "mae" not in own


def test_the_calibration_error_is_pooled_and_its_interval_is_over_patients():
    reference = np.tile([0.0, 1.0], 50)
    points = pd.concat([points_of(np.full(100, 0.5 + off), reference, str(off)) for off in (0, 0.2, 0.4)])
    error = vars(score_points(points, Rules(is_binary=True)).summary["calibration_error"])
    high = stats.t.interval(0.95, 2, loc=0.2, scale=stats.sem([0, 0.2, 0.4]))[1]
    assert error == pytest.approx({"mean": 0.2, "low": 0, "high": high, "patients": 3})


@pytest.mark.parametrize(
    ("asleep_s", "expected"),
    [
        ([(120, 530)], [20, 30]),
        ([(80, 460)], [-20, -40]),
        ([(20, 60), (105, 110), (140, 300), (310, 560)], [40, 60]),  # earlier and brief changes do not count
        ([(120, 900)], [20, np.nan]),
        ([(0, 900)], [np.nan, np.nan]),
        ([], [np.nan, np.nan]),
    ],
)
def test_the_delay_at_each_transition(asleep_s, expected):
    time_s = np.arange(0, 700, 5.0)
    probability = np.full(len(time_s), 0.9)
    for start_s, stop_s in asleep_s:
        probability[(time_s >= start_s) & (time_s < stop_s)] = 0.1
    probability[[0, 50]] = np.nan
    np.testing.assert_array_equal(delays_s(time_s, probability, [(100, 0), (500, 1)]), expected)


def test_a_missed_transition_is_counted_and_not_averaged_away():
    points = points_of(np.full(6, 0.2), [1, 0, 0, 1, 0, 1.0]).assign(delay_s=[np.nan, 10, np.nan, np.nan, 30, -4])
    own = patient_scores(points, Rules(is_binary=True))["a"]
    assert (own["loss_delay_s"], own["return_delay_s"], own["transitions_missed"]) == (20, -4, 0.25)


def test_another_quantity_gets_ranks_in_the_stated_direction_and_is_not_turned_round():
    rng = np.random.default_rng(0)
    reference = rng.integers(6, size=200).astype(float)
    points = points_of(90 - 8 * reference + rng.normal(0, 9, 200).round(), reference)
    right, wrong = (patient_scores(points, Rules(direction=direction))["a"] for direction in ("opposite", "same"))
    assert right["rho"] == pytest.approx(-stats.spearmanr(points["index"], reference).statistic)
    assert right["pk"] == pytest.approx((1 - stats.somersd(reference, points["index"]).statistic) / 2)
    assert (wrong["pk"], wrong["rho"]) == pytest.approx((1 - right["pk"], -right["rho"]))
    assert set(right) == {"pk", "pk_se", "rho", "coverage", "points", "references"}
