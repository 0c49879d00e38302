"""Intervals and tests. Their unit is always the patient."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

FEWEST_PATIENTS = 3  # for an interval; the spread of two says next to nothing


@dataclass(frozen=True)
class Estimate:
    """A score over so many `patients`, with the ends of its 95% interval."""

    mean: float
    low: float
    high: float
    patients: int


@dataclass(frozen=True)
class PairedTest:
    """The mean of first - second, with two-sided p-values of the paired t-test and Wilcoxon's test."""

    difference: float
    t_test_p: float
    wilcoxon_p: float


def jackknife_interval(estimate: float, without_each: np.ndarray) -> tuple[float, float]:
    """Return the 95% interval of an estimate, from its values with each patient left out in turn.

    It is Student's, on the jackknife's standard error. Percentiles of a bootstrap are too narrow with few patients.
    """
    n_patients = len(without_each)
    if n_patients < FEWEST_PATIENTS:
        return math.nan, math.nan
    standard_error = math.sqrt((n_patients - 1) * np.var(without_each))
    margin = float(stats.t.ppf(0.975, n_patients - 1)) * standard_error
    return estimate - margin, estimate + margin


def mean_with_interval(
    values: ArrayLike, weights: ArrayLike | None = None, limits: tuple[float, float] = (-math.inf, math.inf)
) -> Estimate:
    """Return the mean over patients and its 95% interval, which is that of the t-test if there are no `weights`.

    Args:
        values: One for each patient. NaN is left out.
        weights: With each patient's number of points, this is the pooled score.
        limits: That the score cannot pass, and so neither can its interval.
    """
    scores = np.asarray(values, dtype=np.float64)
    shares = np.ones(len(scores)) if weights is None else np.asarray(weights, dtype=np.float64)
    keep = np.isfinite(scores) & (shares > 0)
    scores, shares = scores[keep], shares[keep]
    mean = float(np.average(scores, weights=shares)) if len(scores) else math.nan
    if len(scores) < FEWEST_PATIENTS:
        return Estimate(mean, math.nan, math.nan, len(scores))
    without_each = (scores @ shares - scores * shares) / (shares.sum() - shares)
    low, high = np.clip(jackknife_interval(mean, without_each), *limits).tolist()
    return Estimate(mean, low, high, len(scores))


def normality_p(values: ArrayLike) -> float:
    """Return the p of Lilliefors' test, which is Kolmogorov-Smirnov's allowing for the fitted mean and SD."""
    from statsmodels.stats.diagnostic import lilliefors

    scores = np.asarray(values, dtype=np.float64)
    scores = scores[np.isfinite(scores)]
    if len(scores) < 4 or np.ptp(scores) == 0:
        return math.nan
    return float(lilliefors(scores)[1])


def paired_tests(first: ArrayLike, second: ArrayLike) -> PairedTest:
    """Of two scores of the same patients. One who lacks either is left out."""
    differences = np.asarray(first, dtype=np.float64) - np.asarray(second, dtype=np.float64)
    differences = differences[np.isfinite(differences)]
    testable = len(differences) > 1 and np.ptp(differences) > 1e-12
    return PairedTest(
        difference=float(differences.mean()) if len(differences) else math.nan,
        t_test_p=float(stats.ttest_1samp(differences, 0).pvalue) if testable else math.nan,
        wilcoxon_p=float(stats.wilcoxon(differences).pvalue) if testable else math.nan,
    )


def holm(p_values: ArrayLike) -> list[float]:
    """Holm's correction for multiple comparisons. NaN stays NaN and does not count."""
    raw = np.asarray(p_values, dtype=np.float64)
    tested = np.argsort(raw)[: np.isfinite(raw).sum()]
    corrected = np.full(len(raw), np.nan)
    corrected[tested] = np.maximum.accumulate(raw[tested] * np.arange(len(tested), 0, -1)).clip(max=1)
    return corrected.tolist()
