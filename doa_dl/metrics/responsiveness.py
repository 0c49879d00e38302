"""The scores of a probability that the patient responds: at a threshold, as a calibration, and in time.

Sensitivity is the share of the responsive time that is read at 0.5 or more. The calibration error is pooled in ten
bins, and the probability is not calibrated afterwards. A delay lasts until the reading changes and holds for 15 s; a
transition at which it does not, before the next event, is missed.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from doa_dl.metrics.calibration import calibration
from doa_dl.metrics.significance import Estimate

THRESHOLD = 0.5  # from which the patient is read as responsive
HOLD_S = 15  # a reading that changes back sooner does not count as a change


def probability_scores(points: pd.DataFrame) -> dict[str, float]:
    """Of one patient's points that have an index. A score that they cannot show is NaN."""
    index, reference = points["index"].astype(float), points["reference"].astype(float)
    right = (index >= THRESHOLD) == (reference == 1)
    return {
        "sensitivity": right[reference == 1].mean(),
        "specificity": right[reference == 0].mean(),
        "brier": np.square(index - reference).mean(),
    }


def delay_scores(points: pd.DataFrame) -> dict[str, float]:
    """Of one patient's points, which have each transition's `delay_s` on the first point after it."""
    changed = points.groupby("recording")["reference"].diff().fillna(0)
    return {
        "loss_delay_s": points["delay_s"][changed < 0].mean(),
        "return_delay_s": points["delay_s"][changed > 0].mean(),
        "transitions_missed": points["delay_s"][changed != 0].isna().mean(),
    }


def delays_s(time_s: np.ndarray, probability: np.ndarray, transitions: Sequence[tuple[float, int]]) -> list[float]:
    """How long after each transition the reading changed to the new state. NaN if it did not before the next.

    If the reading was in the new state already, the delay counts back to when it got there, and is negative.
    """
    time_s, reading = time_s[given := ~np.isnan(probability)], probability[given] >= THRESHOLD
    changes = 1 + np.flatnonzero(reading[1:] != reading[:-1])
    starts_s = time_s[changes]
    stops_s = np.append(starts_s[1:], np.inf)[: len(starts_s)]
    bounds_s, found = [-np.inf, *(at for at, _ in transitions), np.inf], []
    for place, (at, state) in enumerate(transitions):
        fits = (reading[changes] == state) & (stops_s - starts_s >= HOLD_S) & (stops_s > at)
        fits &= (starts_s > bounds_s[place]) & (starts_s < bounds_s[place + 2])
        found.append(float(starts_s[fits][0] - at) if fits.any() else math.nan)
    return found


@dataclass(frozen=True)
class CalibrationBin:
    probability: float  # the mean of those that were given
    responsive: float  # the share of its points that responded
    points: int


def calibration_of(points: pd.DataFrame) -> tuple[list[CalibrationBin], Estimate]:
    """`calibration` of all points that have an index, under the names that `metrics.json` gives its bins."""
    points = points[points["index"].notna()]
    bins, error = calibration(points["patient"], points["index"].to_numpy(float), points["reference"].to_numpy(float))
    return [CalibrationBin(own.probability, own.observed, own.points) for own in bins], error
