"""A time column that is filled only here and there. Every row is a sample."""

import numpy as np

from doa_dl.errors import require
from doa_dl.recordings.timing.runs import Runs
from doa_dl.recordings.timing.timebase import resolution_s

_LONGEST_VAGUE_S = 5  # a loss between two stamps is put before the later one, and may lie this much earlier


def sparse_runs(samples: np.ndarray, time_s: np.ndarray) -> Runs | None:
    """`time_s` is NaN on the rows with no stamp. None if the stamps jitter, as those of packets on arrival do."""
    rows = np.flatnonzero(np.isfinite(time_s))
    steps_s, sizes = np.diff(time_s[rows]), np.diff(samples[rows])
    order = np.argsort(steps_s / sizes)
    middle = order[np.searchsorted(sizes[order].cumsum(), sizes.sum() / 2)]
    interval_s, unit_s = steps_s[middle] / sizes[middle], resolution_s(steps_s)
    if interval_s <= 0:
        return None
    # Whole seconds at rows a second apart are exact, and are no sign of rounding.
    exact = np.mean(np.abs(steps_s - sizes * interval_s) < 1e-5) >= 0.8 and len(steps_s) > 2
    open_s = (1e-5 if exact else min(unit_s, 0.1)) * (1.01 + sizes / sizes[middle])
    late_s = steps_s - sizes * interval_s
    if (late_s < -open_s).any():
        fastest_hz = sizes[late_s.argmin()] / max(steps_s[late_s.argmin()], 1e-9)
        require(
            len(rows) >= 8,
            f"its few time stamps disagree on the rate ({fastest_hz:.5g} and {1 / interval_s:.5g} Hz): "
            "rows are missing between them, and nothing says where",
        )
        return None
    breaks = np.flatnonzero(late_s > np.maximum(open_s, 0.6 * interval_s))
    vague = breaks[sizes[breaks] * interval_s > _LONGEST_VAGUE_S]
    require(not len(vague), f"{late_s[vague].sum():.3g} s are missing between time stamps too far apart to say where")
    run = np.searchsorted(breaks, np.arange(len(rows)))
    # A whole packet before a loss shows that the loss came after it.
    unplaced = (np.abs(sizes[breaks] - sizes[middle]) > np.diff(samples[:2])).sum()
    doubts = (f"{unplaced} losses lie somewhere between two time stamps, and were put before the later one",)
    first_rows, slack_s = np.append(0, rows[breaks + 1]), float(np.median(open_s))
    return Runs(first_rows, samples[rows], time_s[rows], run, slack_s, doubts=doubts if unplaced else ())
