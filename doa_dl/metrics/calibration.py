"""Whether what is given some probability happens that often."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from doa_dl.metrics.significance import Estimate, jackknife_interval

_BINS = 10


@dataclass(frozen=True)
class Bin:
    probability: float  # the mean of those that were given
    observed: float  # the share of its points at which the thing was so
    points: int


def calibration(patients: pd.Series, probability: np.ndarray, outcome: np.ndarray) -> tuple[list[Bin], Estimate]:
    """Over all points, in ten bins of the probability.

    Then the error: the mean distance of the two, weighted by points, with its interval from leaving out each patient.
    """
    patient, names = pd.factorize(patients)
    cells = patient * _BINS + (probability * _BINS).astype(int).clip(0, _BINS - 1)
    counts, predicted, observed = (
        np.bincount(cells, weights, len(names) * _BINS).reshape(-1, _BINS) for weights in (None, probability, outcome)
    )

    def error(drawn: np.ndarray) -> float:
        return float(np.abs((predicted - observed)[drawn].sum(0)).sum() / counts[drawn].sum())

    bins = [
        Bin(mean / count, share / count, int(count))
        for count, mean, share in zip(counts.sum(0), predicted.sum(0), observed.sum(0), strict=True)
        if count
    ]
    everyone = np.arange(len(names))
    mean = error(everyone) if len(names) else math.nan
    without_each = [error(np.delete(everyone, place)) for place in everyone if len(names) > 1]
    low, high = np.clip(jackknife_interval(mean, np.array(without_each)), 0, 1).tolist()
    return bins, Estimate(mean, low, high, len(names))
