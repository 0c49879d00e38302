"""Agreement with repeated measures, and what the seed adds to a test."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.formula.api import ols
from statsmodels.stats.anova import anova_lm

from doa_dl.metrics.concordance import agreement_of
from doa_dl.metrics.significance import mean_with_interval, paired_tests, seed_variances


def points_of(rng, counts):
    patient = np.repeat(np.arange(len(counts)), counts)
    reference = rng.normal(50, 15, len(patient))
    errors = 1 + rng.normal(0, 3, len(counts))[patient] + rng.normal(0, 4, len(patient))
    return pd.DataFrame({"patient": patient, "reference": reference, "index": reference + errors, "error": errors})


def test_the_limits_are_those_of_an_analysis_of_variance_and_the_concordance_is_lins():
    counts = np.array([5, 40, 12, 25])
    points = points_of(np.random.default_rng(0), counts)
    between, within = anova_lm(ols("error ~ C(patient)", points).fit())["mean_sq"]
    divisor = (counts.sum() ** 2 - np.square(counts).sum()) / (3 * counts.sum())
    found = agreement_of(points)
    assert found.upper.mean == pytest.approx(
        points["error"].mean() + 1.96 * np.sqrt(within + (between - within) / divisor)
    )
    (xx, xy), (_, yy) = np.cov(points["index"], points["reference"], ddof=0)
    assert found.concordance.mean == pytest.approx(2 * xy / (xx + yy + points["error"].mean() ** 2))


def test_their_intervals_cover_the_truth():
    rng = np.random.default_rng(0)
    found = [agreement_of(points_of(rng, rng.integers(20, 60, 16))) for _ in range(200)]
    for key, truth in {"bias": 1, "lower": 1 - 1.96 * 5, "concordance": 2 * 225 / (2 * 225 + 25 + 1)}.items():
        assert np.mean([getattr(one, key).low < truth < getattr(one, key).high for one in found]) >= 0.9


def test_a_seed_that_moves_all_patients_together_is_no_difference():
    rng, alone, counted = np.random.default_rng(0), [], []
    for _ in range(500):
        first, second = rng.normal(0, 0.3, (2, 5, 1)) + rng.normal(0, 0.3, (2, 5, 16)) + rng.normal(5, 1, 16)
        means, of_seeds = (first.mean(0), second.mean(0)), seed_variances(first, second)
        alone.append(paired_tests(*means).t_test_p < 0.05)
        counted.append(paired_tests(*means, of_seeds).t_test_p < 0.05)
        interval = mean_with_interval(means[0] - means[1], further=of_seeds)
        assert counted[-1] == (interval.low * interval.high > 0)
    assert np.mean(alone) > 0.4
    assert np.mean(counted) == pytest.approx(0.05, abs=0.025)
