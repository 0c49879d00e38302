"""Intervals keep their promise from the smallest size at which one is given, and agree with their p."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from doa_dl.metrics.differences import difference_by_ranks, difference_of_means, regression_slope
from doa_dl.metrics.significance import mean_with_interval, normality_p

TRIALS = 400
# 95%, less 2.5 standard errors of so many trials.
LEAST_COVERAGE = 0.95 - 2.5 * np.sqrt(0.95 * 0.05 / TRIALS)
TRUTH = 1.0


def two_groups(rng, pairs, first_only, second_only, draw="normal"):
    """Each patient has a level of their own, so that a pair is correlated."""
    levels = getattr(rng, draw)(size=pairs + first_only + second_only)
    first = np.arange(pairs + first_only)
    second = np.r_[np.arange(pairs), pairs + first_only + np.arange(second_only)]
    return (
        pd.Series(levels[first] + rng.normal(TRUTH, 0.6, len(first)), first),
        pd.Series(levels[second] + rng.normal(0, 0.6, len(second)), second),
    )


def assert_honest(effects):
    assert np.mean([effect.low <= TRUTH <= effect.high for effect in effects]) >= LEAST_COVERAGE
    assert all((effect.low > 0 or effect.high < 0) == (effect.p < 0.05) for effect in effects)
    assert all(effect.low <= effect.estimate <= effect.high for effect in effects)


@pytest.mark.parametrize(
    ("method", "sizes", "draw"),
    [
        (difference_by_ranks, (0, 4, 4), "exponential"),
        (difference_by_ranks, (0, 2, 8), "normal"),
        (difference_by_ranks, (6, 0, 0), "normal"),
        (difference_of_means, (0, 4, 4), "exponential"),
        (difference_of_means, (0, 4, 12), "normal"),
        (difference_of_means, (4, 0, 0), "normal"),
        (difference_of_means, (1, 3, 3), "normal"),
        (difference_of_means, (3, 1, 1), "normal"),
        (difference_of_means, (4, 2, 0), "normal"),
        (difference_of_means, (8, 3, 5), "normal"),
    ],
)
def test_a_difference_is_covered(method, sizes, draw):
    rng = np.random.default_rng(0)
    assert_honest([method(*two_groups(rng, *sizes, draw)) for _ in range(TRIALS)])


@pytest.mark.parametrize(("n_patients", "n_covariates", "visits"), [(4, 0, 1), (5, 1, 1), (6, 1, 2)])
def test_a_slope_is_covered(n_patients, n_covariates, visits):
    rng, patients = np.random.default_rng(0), np.tile(np.arange(n_patients), visits)

    def effect():
        covariates = pd.DataFrame(rng.normal(size=(n_patients, n_covariates))[patients], patients)
        predictor = covariates.sum(axis=1) + rng.normal(size=len(patients))
        noise = rng.normal(size=n_patients)[patients] + rng.normal(size=len(patients))
        return regression_slope(TRUTH * predictor - 2 * covariates.sum(axis=1) + noise, predictor, covariates)

    assert_honest([effect() for _ in range(TRIALS)])


@pytest.mark.parametrize("n_patients", [3, 16])
@pytest.mark.parametrize("is_pooled", [False, True])
def test_a_runs_mean_is_covered(n_patients, is_pooled):
    rng = np.random.default_rng(0)
    weights = rng.uniform(1, 3, n_patients) if is_pooled else None
    means = [mean_with_interval(rng.gamma(9, TRUTH / 9, n_patients), weights) for _ in range(TRIALS)]
    assert np.mean([mean.low <= TRUTH <= mean.high for mean in means]) >= LEAST_COVERAGE


def test_normality_is_rejected_one_time_in_twenty():
    rng = np.random.default_rng(0)
    assert np.mean([normality_p(rng.normal(size=16)) < 0.05 for _ in range(TRIALS)]) == pytest.approx(0.05, abs=0.025)


@pytest.mark.parametrize(
    ("method", "sizes"),
    [(difference_by_ranks, (0, 3, 3)), (difference_by_ranks, (5, 0, 0)), (difference_of_means, (0, 3, 9))],
)
def test_too_few_patients_get_no_interval_and_a_reason(method, sizes):
    effect = method(*two_groups(np.random.default_rng(0), *sizes))
    assert np.isnan([effect.low, effect.high]).all()
    assert "patients" in effect.note


def test_the_values_are_those_of_scipy_and_of_the_tables():
    rng = np.random.default_rng(1)
    for sizes, peer in (((0, 7, 9), lambda *two: stats.ttest_ind(*two, equal_var=False)), ((8, 0, 0), stats.ttest_rel)):
        first, second = two_groups(rng, *sizes)
        ours, theirs = difference_of_means(first, second), peer(first, second)
        assert (ours.low, ours.high, ours.p) == pytest.approx((*theirs.confidence_interval(), theirs.pvalue))
    # The critical values are 3 for 8 pairs, and 13 for 8 against 8.
    walsh = np.sort([(a + b) / 2 for place, a in enumerate(first - second) for b in (first - second)[place:]])
    ours = difference_by_ranks(first, second)
    assert (ours.low, ours.high, ours.p) == pytest.approx((walsh[3], walsh[-4], stats.wilcoxon(first, second).pvalue))
    contrasts = np.sort(np.subtract.outer(first.to_numpy(), second.to_numpy()).ravel())
    ours = difference_by_ranks(first, second.set_axis(range(8, 16)))
    assert (ours.low, ours.estimate, ours.high) == pytest.approx((contrasts[13], np.median(contrasts), contrasts[-14]))
    slope, line = regression_slope(first, second, pd.DataFrame(index=first.index)), stats.linregress(second, first)
    assert (slope.estimate, slope.p) == pytest.approx((line.slope, line.pvalue))


def test_a_covariate_that_is_the_group_itself_gives_no_estimate():
    arm = pd.Series([0, 1] * 5)
    effect = regression_slope(pd.Series(np.arange(10.0)), arm, pd.DataFrame({"site": arm.map({0: "a", 1: "b"})}))
    assert np.isnan(effect.estimate)
    assert "told apart" in effect.note
