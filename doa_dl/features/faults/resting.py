"""Waking EEG as it would be at rest: with less muscle, fewer blinks, and the alpha rhythm of closed eyes.

Patients who are awake in a theatre are tense. Left to them, a network learns that waking means muscle, and reads a
relaxed or paralysed patient as anaesthetised.
"""

import numpy as np
from scipy import signal

from doa_dl.preprocess.mismatch import ORDINARY_SLOPE_DB
from doa_dl.recordings.recording import Recording
from doa_dl.recordings.tables.names import role_of

_WAKING_BIS = (72, 80)
_BIS_TRAILS_S = (10, 25)


def waking_shares(recording: Recording) -> np.ndarray:
    """For each sample, 1 where BIS shows that the patient was awake, fading to 0. All 0 without a BIS track."""
    bis = next((track for name, track in recording.tracks.items() if role_of(name) == "bis"), None)
    if bis is None or not len((bis := bis.where(bis.values > 0)).values):
        return np.zeros(len(recording.eeg_uv))
    time_s = np.arange(len(recording.eeg_uv)) / recording.sfreq
    soon = np.minimum(*(np.interp(time_s + lag_s, bis.time_s, bis.values) for lag_s in _BIS_TRAILS_S))
    return np.interp(soon, _WAKING_BIS, (0, 1))


def at_rest(eeg_uv: np.ndarray, waking: np.ndarray, recording: Recording, rng: np.random.Generator) -> np.ndarray:
    """Change a stretch where the patient is awake, by amounts drawn at random.

    Args:
        eeg_uv: The stretch. Its gaps and flat parts stay as they are.
        waking: Its part of `waking_shares`.
        recording: Gives the rate and the noise floor.
        rng: Draws the amounts and the noise.
    """
    size, sfreq = len(eeg_uv), recording.sfreq
    moving = np.convolve(np.abs(np.diff(eeg_uv, prepend=eeg_uv[0])) > 0, np.ones(9), "same")[:size] > 0
    if not (moving * waking).any():
        return eeg_uv
    offset_uv, hz = np.nanmedian(eeg_uv), np.fft.rfftfreq(size, 1 / sfreq)
    muscle_db = rng.uniform(0, 12) * ((hz - rng.uniform(12, 25)) / 25).clip(0, 2)
    blinks_db = rng.uniform(0, 8) / (1 + (hz / 6) ** 4)
    spectrum = np.fft.rfft(np.nan_to_num(eeg_uv - offset_uv)) * 10 ** (-(muscle_db + blinks_db) / 20)

    own_alpha_uv = np.fft.irfft(spectrum * ((hz >= 7) & (hz < 13)), size)[moving & (waking > 0)]
    peak = 1 / (1 + ((hz - rng.uniform(8.5, 11.5)) / rng.uniform(0.4, 1)) ** 2)
    alpha = np.fft.irfft(np.fft.rfft(rng.standard_normal(size)) * peak, size)
    alpha_uv = alpha / alpha.std() * 1.5 * np.median(np.abs(own_alpha_uv)) * rng.uniform(0, 2.5)
    rested_uv = np.fft.irfft(spectrum, size) + alpha_uv

    floor_db = recording.amplifier.noise_floor_db if recording.amplifier else None
    if floor_db is not None:  # it went with the muscle
        slope = np.diff(signal.sosfilt(signal.butter(4, 0.29 * min(sfreq, 125), fs=sfreq, output="sos"), rested_uv))
        gain = sfreq * np.sqrt(10 ** ((floor_db - ORDINARY_SLOPE_DB) / 10) * sfreq / 2)
        rested_uv[1:] += gain * slope * rng.standard_normal(size - 1)
    return eeg_uv + waking * moving * (rested_uv + offset_uv - eeg_uv)
