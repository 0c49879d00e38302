"""Blocks of one size, stamped in whole seconds, from a logger that may lose a little between each two.

Most blocks then follow each other by their own length, and now and then one comes a second later. The mean rate is
not the rate.
"""

import numpy as np
from scipy import ndimage

from doa_dl.recordings.timing.timebase import USUAL_RATES_HZ, Timebase, resolution_s

_FEWEST_STEADY_SLIPS = 3
_SMOOTHED_BLOCKS = 61
_MOST_LOST = 0.1


def lossy_blocks(time_s: np.ndarray, width: int, expected_hz: float | None) -> Timebase | None:
    """None unless the stamps are of this kind. Each row holds `width` samples."""
    if (np.diff(time_s[:4096]) % 1).any():
        return None
    ticks = np.append(0, 1 + np.flatnonzero(time_s[1:] != time_s[:-1]))
    steps_s, sizes = np.diff(time_s[ticks]), width * np.diff(ticks, append=len(time_s))
    if len(ticks) < 4 or resolution_s(steps_s) < 1 or (step_s := float(np.quantile(steps_s, 0.5, method="lower"))) < 2:
        return None
    size = float(np.median(sizes))
    sfreq, slips = size / step_s, steps_s == step_s + 1
    if sfreq not in USUAL_RATES_HZ or steps_s.min() < step_s or np.mean(sizes[:-1] == size) < 0.8 or not slips.any():
        return None
    unbroken = steps_s <= step_s + 1
    mean_hz = sizes[:-1][unbroken].sum() / steps_s[unbroken].sum()
    # Blocks that last a little over a whole number of seconds slip too, and lose nothing.
    open_hz = mean_hz * (1 + (~unbroken).sum()) / steps_s[unbroken].sum()
    rivals = [hz for hz in USUAL_RATES_HZ if hz != sfreq and abs(hz - mean_hz) <= open_hz]
    if mean_hz < (1 - _MOST_LOST) * sfreq or (abs(expected_hz / sfreq - 1) > 1e-3 if expected_hz else rivals):
        return None

    firsts = width * ticks
    lag_s, starts = time_s[ticks] - firsts / sfreq, np.append(0, 1 + np.flatnonzero(~unbroken))
    if slips.sum() >= _FEWEST_STEADY_SLIPS:
        for run in np.split(np.arange(len(ticks)), starts[1:]):
            lag_s[run] = _smoothed(lag_s[run])
    lost = np.maximum.accumulate(np.round((lag_s - lag_s[0]) * sfreq))
    finding = (
        f"its blocks of {size:g} samples mostly start {step_s:g} s apart, so the rate is {sfreq:g} Hz. "
        f"{1 - mean_hz / sfreq:.1%} is lost between blocks, and is kept as short gaps",
    )
    return Timebase(sfreq, firsts + lost, sizes, 1.0, *((finding, ()) if expected_hz else ((), finding)))


def _smoothed(lag_s: np.ndarray) -> np.ndarray:
    """The steady loss behind a lag that the stamps show only in whole seconds."""
    if len(lag_s) < 3:
        return lag_s
    line_s = np.polyval(np.polyfit(np.arange(len(lag_s)), lag_s, 1), np.arange(len(lag_s)))
    return line_s + ndimage.uniform_filter1d(lag_s - line_s, _SMOOTHED_BLOCKS)
