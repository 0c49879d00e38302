"""Agreement as journals ask for it, where each patient gives many values."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from doa_dl.metrics.significance import FEWEST_PATIENTS, Estimate, jackknife_interval

_REACH_SDS = 1.96


@dataclass(frozen=True)
class Agreement:
    """Each has its 95% interval over patients.

    Attributes:
        concordance: Lin's (1989) concordance correlation coefficient.
        bias: The mean of index - reference.
        lower: The lower limit of agreement for repeated measures of a changing quantity (Bland and Altman, 2007).
        upper: The upper limit.
        points: How many values these are taken on.
    """

    concordance: Estimate
    bias: Estimate
    lower: Estimate
    upper: Estimate
    points: int


@dataclass(frozen=True)
class BlandAltman:
    """The bias and the limits of an `Agreement`, without their intervals."""

    bias: float
    lower: float
    upper: float


class _Statistics(NamedTuple):
    """Each is a number, or an array with its value without each patient."""

    concordance: Any
    bias: Any
    variance: Any  # of one error
    between: Any  # the part of that which is known from the patients' means alone


def agreement_of(points: pd.DataFrame) -> Agreement:
    """Take `points` with a `patient`, an `index` and a `reference`, none of them blank."""
    centre = points["reference"].mean()  # keeps the sums of squares small
    index, reference = points["index"].astype(float) - centre, points["reference"].astype(float) - centre
    terms = pd.concat([index**0, index, reference, index**2, reference**2, index * reference], axis=1)
    sums = terms.groupby(points["patient"].to_numpy()).sum().to_numpy()
    n_patients = len(sums)

    whole = _statistics(sums)
    others = [np.delete(sums, place, axis=0) for place in range(n_patients * (n_patients >= FEWEST_PATIENTS))]
    without_each = _Statistics(*np.reshape([_statistics(own) for own in others], (-1, len(whole))).T)
    # On Fisher's scale, where its error is nearly normal.
    low, high = np.tanh(jackknife_interval(float(_fisher(whole.concordance)), _fisher(without_each.concordance)))
    concordance = Estimate(whole.concordance, float(low), float(high), n_patients)
    bias = Estimate(whole.bias, *jackknife_interval(whole.bias, without_each.bias), n_patients)

    # The margins of the bias and of the SD add in quadrature, which keeps the skew of the second (Zou, 2013).
    sd = math.sqrt(whole.variance)
    inwards, outwards = (
        math.hypot(bias.high - bias.mean, _REACH_SDS * (end - sd)) for end in _interval_of_sd(whole, without_each)
    )
    lower, upper = bias.mean - _REACH_SDS * sd, bias.mean + _REACH_SDS * sd
    return Agreement(
        concordance,
        bias,
        Estimate(lower, lower - outwards, lower + inwards, n_patients),
        Estimate(upper, upper - inwards, upper + outwards, n_patients),
        len(points),
    )


def _interval_of_sd(whole: _Statistics, without_each: _Statistics) -> tuple[float, float]:
    """The wider of two. The jackknife's allows for patients who differ in their spread, but is too short with few."""
    degrees = len(without_each.variance) - 1
    if degrees < 1:
        return math.nan, math.nan
    low, high = jackknife_interval(whole.variance, without_each.variance)
    by_chi_square = whole.variance + whole.between * (degrees / stats.chi2.ppf([0.975, 0.025], degrees) - 1)
    return math.sqrt(max(0, min(low, by_chi_square[0]))), math.sqrt(max(high, by_chi_square[1]))


def _fisher(coefficient: float | np.ndarray) -> np.ndarray:
    return np.arctanh(np.clip(coefficient, -1 + 1e-12, 1 - 1e-12))


def _statistics(sums: np.ndarray) -> _Statistics:
    """From each patient's sums."""
    counts, x, y, xx, yy, xy = sums.T
    total = counts.sum()
    mean_product = x.sum() * y.sum() / total**2
    scatter = (xx.sum() + yy.sum()) / total - 2 * mean_product
    concordance = 2 * (xy.sum() / total - mean_product) / scatter if scatter > 0 else math.nan

    errors, squares = x - y, xx + yy - 2 * xy
    within, between = _parts_of_variance(counts, errors, squares)
    return _Statistics(float(concordance), float(errors.sum() / total), within + between, between)


def _parts_of_variance(counts: np.ndarray, errors: np.ndarray, squares: np.ndarray) -> tuple[float, float]:
    """What the mean squares within and between patients add to the variance of one error."""
    total, n_patients = counts.sum(), len(counts)
    if total < 2:
        return math.nan, math.nan
    of_means = np.sum(errors**2 / counts)
    within = max(0.0, squares.sum() - of_means) / max(1, total - n_patients)
    if n_patients < 2:
        return float(within), 0.0
    between = max(within, (of_means - errors.sum() ** 2 / total) / (n_patients - 1))
    typical_count = (total**2 - np.sum(counts**2)) / ((n_patients - 1) * total)
    return float(within * (1 - 1 / typical_count)), float(between / typical_count)
