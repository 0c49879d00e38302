"""The scores of a model's probabilities of the four states. All take points that have an index."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from doa_dl.metrics import states
from doa_dl.metrics.calibration import Bin, calibration
from doa_dl.metrics.significance import Estimate


@dataclass(frozen=True)
class ClassScores:
    """Of all patients together. A point is read as its most probable state."""

    confusion: list[list[int]]
    states: dict[str, dict[str, float]]
    calibration: dict[str, list[Bin]]  # of each state against the other three


def has_classes(points: pd.DataFrame) -> bool:
    return states.PROBABILITIES[0] in points and len(points) > 0


def _given_and_true(points: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    truth = np.eye(len(states.STATES))[states.state_of(points["reference"].to_numpy(float))]
    return points[list(states.PROBABILITIES)].to_numpy(float), truth


def patient_class_scores(points: pd.DataFrame) -> dict[str, float]:
    """The Brier score is summed over the states, and so lies between 0 and 2."""
    given, truth = _given_and_true(points)
    return {
        "class_accuracy": float(np.mean(given.argmax(1) == truth.argmax(1))),
        "class_brier": float(np.square(given - truth).sum(1).mean()),
    }


def class_scores(points: pd.DataFrame) -> tuple[ClassScores, Estimate]:
    """And the calibration error of the most probable state."""
    (given, truth), patients = _given_and_true(points), points["patient"]
    likeliest = given.argmax(1)
    counts = states.confusion(np.array(states.STATE_CENTRES)[likeliest], points["reference"].to_numpy(float))
    bins = {
        name: calibration(patients, given[:, place], truth[:, place])[0] for place, name in enumerate(states.STATES)
    }
    _, error = calibration(patients, given.max(1), 1.0 * (likeliest == truth.argmax(1)))
    return ClassScores(counts.tolist(), states.sensitivity_and_specificity(counts), bins), error
