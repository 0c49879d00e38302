"""How much earlier than its reference an index sees a patient lighten, and for how long it misses that."""

import numpy as np

from doa_dl.metrics.agreement import correlation
from doa_dl.metrics.states import ANAESTHETISED_UP_TO, WAKING

LEVEL = 35.0  # between deep and moderate anaesthesia, in the spectral-entropy paper
_BELOW_S, _ABOVE_S, _REACH_S = 60, 30, 360
_STEADY_S = 120


def rises(time_s: np.ndarray, values: np.ndarray, level: float = LEVEL) -> np.ndarray:
    """When the values pass `level` upwards, after a minute under it and for half a minute above.

    Without those holds, a value that hovers at the level would cross it all the time.
    """
    time_s, above = time_s[~np.isnan(values)], values[~np.isnan(values)] >= level
    if not len(above):
        return np.empty(0)
    starts = np.append(0, 1 + np.flatnonzero(above[1:] != above[:-1]))
    lasts_s = np.diff(time_s[starts], append=time_s[-1])
    return time_s[starts[1:][above[starts[1:]] & (lasts_s[:-1] >= _BELOW_S) & (lasts_s[1:] >= _ABOVE_S)]]


def leads_s(time_s: np.ndarray, index: np.ndarray, reference: np.ndarray, level: float = LEVEL) -> np.ndarray:
    """For each rise of the reference, how long before it the index's nearest rise came; NaN if none is near."""
    differences = rises(time_s, reference, level)[:, None] - np.append(rises(time_s, index, level), np.inf)
    nearest = differences[np.arange(len(differences)), np.abs(differences).argmin(axis=1)]
    return np.where(np.abs(nearest) <= _REACH_S, nearest, np.nan)


def false_alarms(time_s: np.ndarray, index: np.ndarray, reference: np.ndarray) -> tuple[int, float]:
    """How often the index reached `WAKING` in steady anaesthesia, and the hours of that.

    It is steady where BIS is 60 or under for two minutes on either side. Alarms within a minute count as one.
    """
    light_s = np.concatenate([[-np.inf], time_s[reference > ANAESTHETISED_UP_TO], [np.inf]])
    after = np.searchsorted(light_s, time_s)
    steady = np.minimum(light_s[after] - time_s, time_s - light_s[after - 1]) > _STEADY_S
    alarms = np.diff(time_s[steady & (index >= WAKING)], prepend=-np.inf) > _BELOW_S
    step_s = np.median(np.diff(time_s)) if len(time_s) > 1 else 0
    return int(alarms.sum()), float(steady.sum() * step_s / 3600)


def aligned_lead_s(time_s: np.ndarray, index: np.ndarray, reference: np.ndarray) -> float:
    """The delay at which the index correlates best with the reference, around its last rise through `WAKING`.

    On a slow rise, an error of a few points moves a crossing by minutes. This is not moved by an offset.
    """
    risen_s, given = rises(time_s, reference, WAKING), ~np.isnan(index)
    if not len(risen_s) or not given.any():
        return np.nan
    near, delays_s = np.abs(time_s - risen_s[-1]) <= _REACH_S / 2, np.arange(-_STEADY_S, _STEADY_S + 1)
    delayed = (np.interp(time_s[near] - delay_s, time_s[given], index[given]) for delay_s in delays_s)
    r = np.nan_to_num([correlation(values, reference[near]) for values in delayed])
    return float(delays_s[r.argmax()]) if r.max() > 0 else np.nan


def missed_waking(time_s: np.ndarray, shown: np.ndarray, reference: np.ndarray) -> list[tuple[float, float, float]]:
    """Find each stretch in which the reference was light, and for how long it was read as anaesthesia.

    A stretch lasts until the reference has not reached `WAKING` for a minute. Each of its values stands for one usual
    step. A blank is no miss, and neither does it end one.

    Args:
        time_s: Of each value of the reference.
        shown: The index at those times, with NaN where it was blank.
        reference: On the scale of BIS.

    Returns:
        For each stretch: its start, its end, and its seconds with a reference from 70 and an index of 60 or under.
    """
    light = np.flatnonzero(reference >= WAKING)
    if not len(light):
        return []
    step_s = float(np.median(np.diff(time_s))) if len(time_s) > 1 else 0.0
    stretches = []
    for rows in np.split(light, 1 + np.flatnonzero(np.diff(time_s[light]) > max(_BELOW_S, 1.5 * step_s))):
        missed_s = step_s * np.count_nonzero(shown[rows] <= ANAESTHETISED_UP_TO)
        stretches.append((float(time_s[rows[0]]), float(time_s[rows[-1]]), float(missed_s)))
    return stretches
