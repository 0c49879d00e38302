"""Spectra for people to read, with NumPy alone. A model's own are in `features`."""

import numpy as np

FREQUENCIES_HZ = np.arange(0.5, 47.5, 0.5)
SEGMENT_S = 2
# EEG may be suppressed where a model's ratio is at least the first, and its `rms_uv` at most the second.
LEAST_RATIO_PERCENT, LOUDEST_SUPPRESSED_UV = 5, 7.0


def densities(segments_uv: np.ndarray, sfreq: float, taper: np.ndarray | None = None) -> np.ndarray:
    """Turn `(segments, time)` into `(segments, FREQUENCIES_HZ)` in µV²/Hz, with NaN above the Nyquist frequency.

    The default `taper` is Hann's window.
    """
    size = segments_uv.shape[-1]
    window = np.hanning(size + 1)[:-1] if taper is None else taper
    centred = segments_uv - segments_uv.mean(axis=-1, keepdims=True)
    density = 2 * np.abs(np.fft.rfft(centred * window)) ** 2 / (sfreq * (window @ window))
    places = FREQUENCIES_HZ * size / sfreq  # whole numbers, unless the rate is odd
    below = (places + 1e-6).astype(int).clip(max=density.shape[-1] - 1)
    above, share = (below + 1).clip(max=density.shape[-1] - 1), places - below
    return np.where(2 * places <= size, (1 - share) * density[..., below] + share * density[..., above], np.nan)


def band_power(density: np.ndarray, low_hz: float, high_hz: float) -> np.ndarray:
    """In µV², by the trapezoid rule, so that neighbouring bands add up."""
    inside = (low_hz <= FREQUENCIES_HZ) & (high_hz >= FREQUENCIES_HZ)
    return np.trapezoid(density[..., inside], FREQUENCIES_HZ[inside])


def rms_uv(density: np.ndarray) -> np.ndarray:
    """At 2-30 Hz, or as far as the rate holds, which leaves out drift and mains."""
    return np.sqrt(band_power(np.nan_to_num(density), 2, 30))


def sef95_hz(density: np.ndarray) -> np.ndarray:
    """The first frequency at which 95% of the power has been reached."""
    running = np.nan_to_num(density).cumsum(-1)
    return FREQUENCIES_HZ[(running < 0.95 * running[..., -1:]).sum(-1)]


def decibels(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.clip(power, 1e-6, None))
