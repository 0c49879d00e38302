"""Intervals and tests. Their unit is always the patient."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

RESAMPLES = 2000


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


def resampled_patients(count: int) -> np.ndarray:
    """The places of the patients in each bootstrap sample, `(resamples, count)`."""
    return np.random.default_rng(0).integers(count, size=(RESAMPLES, count))


def mean_with_interval(values: ArrayLike, weights: ArrayLike | None = None) -> Estimate:
    """The mean over patients and its 95% percentile bootstrap interval. NaN is left out.

    With each patient's number of points as `weights`, this is the pooled score.
    """
    scores = np.asarray(values, dtype=np.float64)
    shares = np.ones(len(scores)) if weights is None else np.asarray(weights, dtype=np.float64)
    keep = np.isfinite(scores) & (shares > 0)
    scores, shares = scores[keep], shares[keep]
    mean = float(np.average(scores, weights=shares)) if len(scores) else math.nan
    low = high = math.nan
    if len(scores) > 1:
        draws = resampled_patients(len(scores))
        low, high = np.quantile(np.average(scores[draws], axis=1, weights=shares[draws]), (0.025, 0.975)).tolist()
    return Estimate(mean, low, high, len(scores))


def normality_p(values: ArrayLike) -> float:
    """Kolmogorov-Smirnov against the normal with the sample's mean and SD, which makes it lenient."""
    scores = np.asarray(values, dtype=np.float64)
    scores = scores[np.isfinite(scores)]
    if len(scores) < 3 or np.ptp(scores) == 0:
        return math.nan
    return float(stats.kstest(scores, stats.norm(scores.mean(), scores.std(ddof=1)).cdf).pvalue)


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
