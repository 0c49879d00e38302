"""Pairing an index with its reference, on points that are the same for every method."""

import numpy as np


def latest_index(
    time_s: np.ndarray, index: np.ndarray, reference_time_s: np.ndarray, step_s: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each reference time: the latest index at or before it, and whether that index was fresh.

    A blank is bridged by the last value, so a method gains nothing by silence. Before its first value the
    result is NaN. `index` may have a second axis, whose columns count as blank where the first is.
    """
    given = ~np.isnan(index if index.ndim == 1 else index[:, 0])
    # Rounding in a label's clock must not push it in front of the output of the same instant.
    times = reference_time_s + 1e-6
    row = np.searchsorted(time_s[given], times, side="right")
    padded = np.concatenate([np.full((1, *index.shape[1:]), np.nan), index[given]])
    return padded[row], times - np.append(-np.inf, time_s[given])[row] < step_s
