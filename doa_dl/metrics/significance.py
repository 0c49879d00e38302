"""Intervals and tests. Their unit is always the patient."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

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


class Variance(NamedTuple):
    """One source's part in the variance of an estimate, and the degrees of freedom with which that is known."""

    value: float
    degrees: int


def seed_variance(scores: ArrayLike) -> Variance:
    """Return how much the seed moves all patients' mean together in one repeat, from `(repeats, patients)`.

    What it does to each patient by themself is already in the spread between patients, and is taken off.
    """
    table = np.asarray(scores, dtype=np.float64)
    table = table[:, np.isfinite(table).all(axis=0)]
    n_repeats, n_patients = table.shape
    if n_repeats < 2 or n_patients < 2:
        return Variance(0.0, max(1, n_repeats - 1))
    residuals = table - table.mean(axis=0) - table.mean(axis=1, keepdims=True) + table.mean()
    by_patient = np.square(residuals).sum() / ((n_repeats - 1) * (n_patients - 1))
    return Variance(max(0.0, float(table.mean(axis=1).var(ddof=1) - by_patient / n_patients)), n_repeats - 1)


def _student(parts: Sequence[Variance]) -> tuple[float, float]:
    """The standard error from all of these parts, and its degrees of freedom after Satterthwaite."""
    total = sum(part.value for part in parts)
    if not total:
        return 0.0, parts[0].degrees
    return math.sqrt(total), 1 / sum((part.value / total) ** 2 / part.degrees for part in parts)


def jackknife_interval(
    estimate: float, without_each: np.ndarray, further: Sequence[Variance] = ()
) -> tuple[float, float]:
    """Return the 95% interval of an estimate, from its values with each patient left out in turn.

    It is Student's, on the jackknife's standard error. Percentiles of a bootstrap are too narrow with few patients.
    `further` variances, such as that of the seed, widen it.
    """
    n_patients = len(without_each)
    if n_patients < FEWEST_PATIENTS:
        return math.nan, math.nan
    of_patients = Variance(float((n_patients - 1) * np.var(without_each)), n_patients - 1)
    standard_error, degrees = _student([of_patients, *further])
    margin = float(stats.t.ppf(0.975, degrees)) * standard_error
    return estimate - margin, estimate + margin


def mean_with_interval(
    values: ArrayLike,
    weights: ArrayLike | None = None,
    limits: tuple[float, float] = (-math.inf, math.inf),
    further: Sequence[Variance] = (),
) -> Estimate:
    """Return the mean over patients and its 95% interval, which is that of the t-test if there are no `weights`.

    Args:
        values: One for each patient. NaN is left out.
        weights: With each patient's number of points, this is the pooled score.
        limits: That the score cannot pass, and so neither can its interval.
        further: Variances of the mean that the spread between patients does not show.
    """
    scores = np.asarray(values, dtype=np.float64)
    shares = np.ones(len(scores)) if weights is None else np.asarray(weights, dtype=np.float64)
    keep = np.isfinite(scores) & (shares > 0)
    scores, shares = scores[keep], shares[keep]
    mean = float(np.average(scores, weights=shares)) if len(scores) else math.nan
    if len(scores) < FEWEST_PATIENTS:
        return Estimate(mean, math.nan, math.nan, len(scores))
    without_each = (scores @ shares - scores * shares) / (shares.sum() - shares)
    low, high = np.clip(jackknife_interval(mean, without_each, further), *limits).tolist()
    return Estimate(mean, low, high, len(scores))


def normality_p(values: ArrayLike) -> float:
    """Return the p of Lilliefors' test, which is Kolmogorov-Smirnov's allowing for the fitted mean and SD."""
    from statsmodels.stats.diagnostic import lilliefors

    scores = np.asarray(values, dtype=np.float64)
    scores = scores[np.isfinite(scores)]
    if len(scores) < 4 or np.ptp(scores) == 0:
        return math.nan
    return float(lilliefors(scores)[1])


def paired_tests(first: ArrayLike, second: ArrayLike, further: Sequence[Variance] = ()) -> PairedTest:
    """Test two scores of the same patients. One who lacks either is left out.

    The t-test counts any `further` variances of the mean difference. Ranks cannot, so where there are any, Wilcoxon's p
    is given as no lower than that of the t-test.
    """
    differences = np.asarray(first, dtype=np.float64) - np.asarray(second, dtype=np.float64)
    differences = differences[np.isfinite(differences)]
    n_patients = len(differences)
    mean = float(differences.mean()) if n_patients else math.nan
    if n_patients < 2 or np.ptp(differences) <= 1e-12:
        return PairedTest(mean, math.nan, math.nan)
    standard_error, degrees = _student([Variance(differences.var(ddof=1) / n_patients, n_patients - 1), *further])
    t_test_p = 2 * float(stats.t.sf(abs(mean) / standard_error, degrees))
    wilcoxon_p = float(stats.wilcoxon(differences).pvalue)
    return PairedTest(mean, t_test_p, max(wilcoxon_p, t_test_p) if further else wilcoxon_p)


def seed_variances(*runs: ArrayLike) -> list[Variance]:
    """Return what the seed adds to the variance of each run's mean, from its scores as `(repeats, patients)`.

    A run of one fit cannot show that, and is taken to vary as much as the first that has repeats. If none has, the
    list is empty.
    """
    tables = [np.asarray(run, dtype=np.float64) for run in runs]
    repeated = [table for table in tables if len(table) > 1]
    variances = []
    for table in tables if repeated else ():
        of_one_repeat = seed_variance(table if len(table) > 1 else repeated[0])
        variances.append(Variance(of_one_repeat.value / len(table), of_one_repeat.degrees))
    return variances


def holm(p_values: ArrayLike) -> list[float]:
    """Holm's correction for multiple comparisons. NaN stays NaN and does not count."""
    raw = np.asarray(p_values, dtype=np.float64)
    tested = np.argsort(raw)[: np.isfinite(raw).sum()]
    corrected = np.full(len(raw), np.nan)
    corrected[tested] = np.maximum.accumulate(raw[tested] * np.arange(len(tested), 0, -1)).clip(max=1)
    return corrected.tolist()
