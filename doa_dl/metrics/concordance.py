"""Agreement as journals ask for it, where each patient gives many values."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from doa_dl.metrics.significance import FEWEST_PATIENTS, Estimate, jackknife_interval

_REACH_SDS = 1.96


@dataclass(frozen=True)
class Agreement:
    """Each interval is from leaving out each patient in turn.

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


def agreement_of(points: pd.DataFrame) -> Agreement:
    """Take `points` with a `patient`, an `index` and a `reference`, none of them blank."""
    centre = points["reference"].mean()  # keeps the sums of squares small
    index, reference = points["index"].astype(float) - centre, points["reference"].astype(float) - centre
    terms = pd.concat([index**0, index, reference, index**2, reference**2, index * reference], axis=1)
    sums = terms.groupby(points["patient"].to_numpy()).sum().to_numpy()
    n_patients = len(sums)

    whole = _statistics(sums)
    others = [np.delete(sums, place, axis=0) for place in range(n_patients * (n_patients >= FEWEST_PATIENTS))]
    without_each = np.reshape([_statistics(own) for own in others], (-1, len(whole))).T
    bias, lower, upper = (
        Estimate(value, *jackknife_interval(value, own), n_patients)
        for value, own in zip(whole[1:], without_each[1:], strict=True)
    )
    # On Fisher's scale, where its error is nearly normal.
    low, high = np.tanh(jackknife_interval(float(_fisher(whole[0])), _fisher(without_each[0]))).tolist()
    return Agreement(Estimate(whole[0], low, high, n_patients), bias, lower, upper, len(points))


def _fisher(coefficient: float | np.ndarray) -> np.ndarray:
    return np.arctanh(np.clip(coefficient, -1 + 1e-12, 1 - 1e-12))


def _statistics(sums: np.ndarray) -> list[float]:
    """The concordance, the bias and the two limits, from each patient's sums."""
    counts, x, y, xx, yy, xy = sums.T
    total = counts.sum()
    mean_product = x.sum() * y.sum() / total**2
    scatter = (xx.sum() + yy.sum()) / total - 2 * mean_product
    concordance = 2 * (xy.sum() / total - mean_product) / scatter if scatter > 0 else math.nan

    errors, squares = x - y, xx + yy - 2 * xy
    bias = errors.sum() / total
    reach = _REACH_SDS * math.sqrt(_variance_of_one_error(counts, errors, squares))
    return [float(concordance), float(bias), float(bias - reach), float(bias + reach)]


def _variance_of_one_error(counts: np.ndarray, errors: np.ndarray, squares: np.ndarray) -> float:
    """The variance within patients and that between them, by a one-way analysis of variance."""
    total, n_patients = counts.sum(), len(counts)
    if total < 2:
        return math.nan
    of_means = np.sum(errors**2 / counts)
    within = max(0.0, squares.sum() - of_means) / max(1, total - n_patients)
    if n_patients < 2:
        return float(within)
    between = (of_means - errors.sum() ** 2 / total) / (n_patients - 1)
    typical_count = (total**2 - np.sum(counts**2)) / ((n_patients - 1) * total)
    return float(within + max(0.0, between - within) / typical_count)
