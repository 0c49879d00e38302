"""Burst suppression: the share of the last 63 s that lies in quiet stretches of 1 s.

A stretch is quiet if all three hold:

- its fast level is low, which no EEG of ordinary size is;
- that level has fallen far under the patient's own recent one, which in low-voltage anaesthesia it has not;
- it has no muscle activity, which low-voltage waking has.

The fast level is the mean density from 5 to 25 Hz, each frequency weighted by (f / 10 Hz)². Real suppression falls
as 1 / f², so all of that band counts alike, and the slow waves that ride on it count for nothing.

A stretch starts every quarter of a second. Whole seconds alone would miss a second of each episode, which is half of
a short one. `models.guards` holds the same in tensor ops.
"""

from collections import deque

import numpy as np

WINDOW_S = 63
STRETCHES_PER_S = 4
FAST_HZ, GAMMA_HZ = (5, 25), (28, 40)
# All levels are in dB of 1 µV²/Hz. Real suppression has a fast level near -14, and -9 at its loudest.
LOW_DB = -6.0
MUSCLE_DB = -15.0
WEAK_DB = -11.5  # the weakest waking EEG that was seen stays above this, and most suppression under it
FALL_DB, FALL_PER_DB = 6.0, 0.9  # the fall that a weak stretch needs, and how much more for each dB above weak
# The patient's recent level starts low, and each second moves it a share of the way to its own, within these limits.
FIRST_LEVEL_DB, LEVEL_SHARE, LEVEL_STEPS_DB = -14.0, 1 / 15, (-4.0, 12.0)
ORDINARY_TILT_DB = 10.0  # from the fast level down to gamma. Cautery and muscle are flatter, and cannot raise the level
HELD_FROM_SHARE = 0.25  # of quiet seconds lately. The level then cannot fall, so it holds while the suppression lasts


def level_weights(size: int, sfreq: float) -> np.ndarray:
    """`(bins, 2)`: from the squared FFT of `size` steps between samples to the fast and the gamma level, as powers."""
    hz = np.fft.rfftfreq(size, 1 / sfreq)
    density = 2 / (sfreq * size) / np.maximum(2 * np.sin(np.pi * hz / sfreq), 1e-6) ** 2
    fast, gamma = ((hz >= low) & (hz < high) for low, high in (FAST_HZ, GAMMA_HZ))
    return np.column_stack([fast * (hz / 10) ** 2 / max(1, fast.sum()), gamma / max(1, gamma.sum())]) * density[:, None]


def levels_db(second_uv: np.ndarray, sfreq: float) -> np.ndarray:
    """The fast and the gamma level of one stretch."""
    steps_uv = np.diff(second_uv)
    return 10 * np.log10((np.abs(np.fft.rfft(steps_uv)) ** 2 @ level_weights(len(steps_uv), sfreq)).clip(1e-12))


def without_mains(second_uv: np.ndarray, sfreq: float) -> np.ndarray:
    """One stretch of raw EEG less its best fit of 50 and 60 Hz, which may drift. Mains would pass for muscle."""
    time_s = (np.arange(len(second_uv)) - len(second_uv) / 2) / sfreq
    tones = [wave(2 * np.pi * hz * time_s) for hz in (50, 60) if hz <= sfreq / 2 for wave in (np.cos, np.sin)]
    if not tones:
        return second_uv
    basis = np.column_stack([tone * time_s**power for tone in tones for power in range(4)])
    # Fitted on the steps, where slow waves and an offset weigh little.
    return second_uv - basis @ np.linalg.lstsq(np.diff(basis, axis=0), np.diff(second_uv), rcond=1e-6)[0]


class SuppressionMeter:
    """The suppression ratio of a stream, from the levels of each of its stretches in turn."""

    def __init__(self) -> None:
        self._recent_db, self._quiet_share = FIRST_LEVEL_DB, 0.0
        self._quiet: deque[bool] = deque(maxlen=WINDOW_S * STRETCHES_PER_S)
        self._stretches = 0

    def add(self, fast_db: float, gamma_db: float) -> None:
        """Take the next stretch, as `levels_db` measures it."""
        gap_db = fast_db - self._recent_db
        fall_db = FALL_DB + FALL_PER_DB * max(0, fast_db - WEAK_DB)
        self._quiet.append(gap_db < -fall_db and fast_db < LOW_DB and gamma_db < MUSCLE_DB)
        self._stretches += 1
        if self._stretches % STRETCHES_PER_S == 0:
            self._quiet_share += LEVEL_SHARE * (self._quiet[-1] - self._quiet_share)
            down_db = LEVEL_STEPS_DB[0] * (self._quiet_share < HELD_FROM_SHARE)
            up_db = LEVEL_STEPS_DB[1] * (fast_db - gamma_db > ORDINARY_TILT_DB)
            self._recent_db += LEVEL_SHARE * min(max(gap_db, down_db), up_db) * (fast_db >= WEAK_DB)

    def ratio_percent(self) -> float | None:
        """None for the first ten seconds. A quiet stretch covers its last quarter and the three before."""
        if len(self._quiet) < 10 * STRETCHES_PER_S:
            return None
        return float(100 * np.mean(np.convolve(self._quiet, np.ones(STRETCHES_PER_S))[STRETCHES_PER_S - 1 :] > 0))
