"""Stamps that come like clockwork, for each sample or each packet. They may be rounded."""

import numpy as np

from doa_dl.recordings.timing.runs import Runs
from doa_dl.recordings.timing.timebase import resolution_s

_TOLERANCE = 0.26  # of a step
_MAX_POINTS = 400_000
_BLOCK_ROWS = 2**16


def unbroken_run(time_s: np.ndarray, width: int) -> Runs | None:
    """The commonest case, a new stamp on each row and no loss, with no copy of a long file's stamps. Otherwise None."""
    every = (len(time_s) - 1) // 2**18 + 1
    step_s = float(np.median(time_s[1::every] - time_s[:-1:every]))
    for start in range(0, len(time_s) - 1, _BLOCK_ROWS):
        steps_s = np.diff(time_s[start : start + _BLOCK_ROWS + 1])
        if not 0 < (1 - _TOLERANCE) * step_s <= steps_s.min() <= steps_s.max() <= (1 + _TOLERANCE) * step_s:
            return None
    rows = np.append(np.arange(0, len(time_s) - 1, len(time_s) // _MAX_POINTS + 1), len(time_s) - 1)
    return Runs(np.zeros(1, int), width * rows, time_s[rows] - time_s[0], np.zeros(len(rows), int), step_s)


def regular_runs(samples: np.ndarray, time_s: np.ndarray, expected_hz: float | None) -> Runs | None:
    """None unless the stamps are that regular. `samples` is the number of each row's first sample."""
    # The first row of each distinct stamp. Mostly that is every row, and a long file is then worth no copies.
    each_row = (distinct := time_s[1:] != time_s[:-1]).all()
    ticks = np.arange(len(time_s), dtype=np.int32) if each_row else np.append(0, 1 + np.flatnonzero(distinct))
    steps_s = np.diff(time_s if each_row else time_s[ticks])
    step_s = float(np.median(steps_s[:: len(steps_s) // 2**18 + 1]))
    if steps_s.min() < (1 - _TOLERANCE) * step_s or step_s <= 0:
        return None
    long = np.flatnonzero(steps_s > (1 + _TOLERANCE) * step_s)
    multiples = steps_s[long] / step_s
    whole = np.abs(multiples - np.round(multiples)) <= _TOLERANCE
    if step_s < 1.5 * resolution_s(steps_s) and (multiples < 2.5).sum() > 0.02 * len(steps_s):
        real = multiples >= 2.5  # the rest is rounding
        long, multiples, whole = long[real], multiples[real], whole[real]
    # Beside a gap, a tick may be cut short. Elsewhere, rounding moves its size by a row at most.
    row = int(np.diff(samples[:1000]).min())
    if each_row and samples[-1] == row * (len(samples) - 1):
        sizes = np.array([row])
    else:
        sizes = np.delete(np.diff(samples[ticks]), np.concatenate([[0], long, long[long + 1 < len(steps_s)] + 1]))
    if not (whole | (multiples > 3)).all() or (len(sizes) and np.ptp(sizes) > row * (len(ticks) < len(time_s))):
        return None
    expected = expected_hz and len(sizes) and abs(sizes.mean() / step_s / expected_hz - 1) < 0.01
    if not expected and _are_bursts(long, multiples, whole, step_s):
        return None

    edges = np.concatenate([[0], long + 1, [len(ticks)]])
    keep = np.zeros(len(ticks), dtype=bool)
    keep[:: len(ticks) // _MAX_POINTS + 1] = keep[edges[1:] - 1] = True
    # The first of a run's repeated stamps may cover only part of its tick.
    keep[edges[:-1]] = (len(ticks) == len(time_s)) | (np.diff(edges) <= 2)
    points = np.flatnonzero(keep)
    return Runs(ticks[edges[:-1]], samples[ticks[points]], time_s[ticks[points]], np.searchsorted(long, points), step_s)


def _are_bursts(long: np.ndarray, multiples: np.ndarray, whole: np.ndarray, step_s: float) -> bool:
    """Whether the long steps are the waits between bursts: brief and frequent, and taking much time or an odd one."""
    if len(long) < 8 or max(spacing := np.median(np.diff(long)), np.median(multiples) / 2) * step_s > 2:
        return False
    return bool(np.median(multiples) - 1 > spacing / 3 or whole.mean() < 0.8)
