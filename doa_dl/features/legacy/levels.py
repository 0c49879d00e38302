"""The levels by which the rules find suppression.

A stretch of 1 s is quiet if its fast level is low, has fallen far under the patient's own recent one, and comes with
no muscle activity. The fast level is the mean density from 5 to 25 Hz, each frequency weighted by (f / 10 Hz)².
"""

import numpy as np

WINDOW_S = 63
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
