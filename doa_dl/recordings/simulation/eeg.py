"""Shaped noise that passes through alpha and delta to burst suppression, and its artefacts."""

import numpy as np
from scipy import signal

from doa_dl.recordings.simulation.pharmacology import DEEP_EFFECT

# Band in Hz, and its RMS amplitude in µV at each of these drug effects.
_EFFECTS = (0.0, 0.25, 0.5, 0.7, 1.0)
_RHYTHMS = (
    ((0.5, 4.0), (5.0, 6.0, 16.0, 26.0, 32.0)),
    ((4.0, 8.0), (3.0, 4.0, 7.0, 10.0, 8.0)),
    ((8.0, 12.0), (4.0, 6.0, 13.0, 9.0, 4.0)),
    ((13.0, 30.0), (4.0, 7.0, 4.0, 2.0, 1.0)),
    ((30.0, 48.0), (5.0, 2.5, 0.9, 0.5, 0.3)),
)


def synthesise_eeg(effect: np.ndarray, sfreq: float, rng: np.random.Generator) -> np.ndarray:
    eeg_uv = np.zeros(len(effect))
    for band_hz, amplitudes_uv in _RHYTHMS:
        band = signal.butter(3, band_hz, "bandpass", fs=sfreq, output="sos")
        rhythm = signal.sosfilt(band, rng.standard_normal(len(effect)))
        eeg_uv += rhythm / rhythm.std() * np.interp(effect, _EFFECTS, amplitudes_uv) * rng.lognormal(0, 0.12)
    stretch = round(3 * sfreq)
    chance = np.repeat(rng.random(len(effect) // stretch + 1), stretch)[: len(effect)]
    suppressed = chance < np.interp(effect, (DEEP_EFFECT, 1.0), (0.0, 0.95))
    ramp = signal.windows.hann(round(sfreq / 4))
    envelope = 1 - 0.97 * signal.convolve(suppressed.astype(float), ramp / ramp.sum(), "same")
    return eeg_uv * envelope * rng.lognormal(0, 0.15) + rng.normal(0, 0.8, len(effect))


def add_artefacts(eeg_uv: np.ndarray, effect: np.ndarray, sfreq: float, rng: np.random.Generator) -> None:
    """Mains, blinks while awake, and now and then cautery, a loose lead or lost samples."""
    eeg_uv += rng.uniform(0, 1.5) * np.sin(2 * np.pi * 50 * np.arange(len(eeg_uv)) / sfreq)
    blink_uv = 90 * signal.windows.hann(round(0.35 * sfreq))
    for second in np.flatnonzero((effect < 0.1) & (rng.random(len(effect)) < 0.12)):
        eeg_uv[round(second * sfreq) :][: len(blink_uv)] += blink_uv
    for second in np.flatnonzero(rng.random(len(effect)) < 1 / 400):
        stretch = eeg_uv[round(second * sfreq) :][: round(rng.uniform(2, 8) * sfreq)]
        cautery_uv = (stretch + rng.normal(0, 200, len(stretch))).clip(-200, 200)
        stretch[:] = (cautery_uv, 0.0, np.nan)[rng.integers(3)]
