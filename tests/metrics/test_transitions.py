import numpy as np
import pandas as pd
import pytest
from scipy.stats import somersd

from doa_dl.metrics.rules import Rules
from doa_dl.metrics.summary import patient_scores
from doa_dl.metrics.transitions import transitions

TIME_S = np.arange(0, 7200, 5.0)
# Halfway down at 21 minutes, and halfway up at 110.
BIS = np.interp(TIME_S / 60, [20, 22, 107, 113], [95, 41, 41, 89])


@pytest.mark.parametrize("reference", [BIS, (95 - BIS) / 20], ids=["falling", "rising"])
def test_they_lie_around_the_halfway_points_whichever_way_the_reference_runs(reference):
    induction, emergence = transitions(TIME_S, reference, 5)
    np.testing.assert_allclose(TIME_S[induction][[0, -1]] / 60, [16, 26], atol=0.1)
    np.testing.assert_allclose(TIME_S[emergence][[0, -1]] / 60, [105, 115], atol=0.1)


def test_a_recording_that_starts_asleep_has_no_induction_and_a_constant_has_neither():
    induction, emergence = transitions(TIME_S[400:], BIS[400:], 5)
    assert (induction.any(), emergence.any()) == (False, True)
    assert not np.any(transitions(TIME_S, 0 * BIS, 5))


def test_their_pk_is_that_of_their_points():
    index = BIS + np.random.default_rng(0).normal(0, 10, len(BIS))
    columns = {"time_s": TIME_S, "reference": BIS, "index": index}
    points = pd.DataFrame({"patient": "a", "recording": "a", "repeat": 0, "fresh": 1} | columns)
    scores, (induction, emergence) = patient_scores(points, Rules(True, 5))["a"], transitions(TIME_S, BIS, 5)
    for key, rows in {"induction": induction, "emergence": emergence, "transitions": induction | emergence}.items():
        assert scores[f"pk_{key}"] == pytest.approx((1 + somersd(BIS[rows], index[rows]).statistic) / 2)
    assert "pk_induction" not in patient_scores(points, Rules(True))["a"]
    assert "pk_induction" not in patient_scores(points[400:], Rules(True, 5))["a"]


@pytest.mark.parametrize("rises", [False, True])
@pytest.mark.parametrize(
    ("asleep_min", "induction_min", "emergence_min"),
    [((100, 999), 100, None), ((-1, 20), None, 20), ((50, 70), 50, 70), ((10, 110), 10, 110)],
)
def test_induction_is_always_a_deepening_however_much_is_awake(rises, asleep_min, induction_min, emergence_min):
    time_s = np.arange(0, 7200, 5.0)
    asleep = (time_s > 60 * asleep_min[0]) & (time_s < 60 * asleep_min[1])
    found = transitions(time_s, 2.0 * asleep if rises else 95 - 55 * asleep, 5, rises)
    assert [round(time_s[rows].mean() / 60) if rows.any() else None for rows in found] == [induction_min, emergence_min]
