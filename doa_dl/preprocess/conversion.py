"""The causal step that brings EEG from any amplifier to the one that a model expects.

It exchanges the high-pass, applies the cut-off, and adds what is missing of the noise floor. That noise follows the
EEG's own slope, sample by sample, as the floor of the NTUH device does. A fixed floor would drown low-voltage EEG,
which then has the flat spectrum of waking. `export.conversion` holds the same in tensor ops.
"""

import hashlib

import numpy as np
from scipy import signal

from doa_dl.preprocess import clues
from doa_dl.preprocess.mismatch import LOWEST_HIGH_PASS_HZ, Mismatch
from doa_dl.recordings.amplifier import Amplifier

_BELOW_MAINS_HZ = 47


def conversion_filters(expected: Amplifier, sfreq: int) -> dict[str, np.ndarray]:
    """Second-order sections at the working rate. They depend on the expected amplifier alone."""
    corner_hz = max(expected.high_pass_hz, LOWEST_HIGH_PASS_HZ)
    filters = {
        # (s + a) / (s + b) = 1 + (a - b) / (s + b), so the recording's corner a is only a factor on this filter.
        "slow": signal.tf2sos(*signal.bilinear([2 * np.pi], [1, 2 * np.pi * corner_hz], sfreq)),
        # What the noise follows: EEG, and no mains.
        "drive": signal.cheby2(8, 60, min(_BELOW_MAINS_HZ, 0.45 * sfreq), fs=sfreq, output="sos"),
    }
    if expected.low_pass_hz is not None and expected.low_pass_hz < sfreq / 2:
        filters["cut"] = signal.butter(12, expected.low_pass_hz, fs=sfreq, output="sos")
    return filters


def noise_carrier(sfreq: int) -> np.ndarray:
    """One second of noise with a flat density of 1/Hz. It repeats, so that every run and every engine agree."""
    # From a hash, since a random generator's numbers may change with its library.
    turns = np.frombuffer(hashlib.shake_128(b"doa_dl").digest(sfreq // 2 + 1), np.uint8) / 256
    carrier = np.fft.irfft(np.exp(2j * np.pi * turns), sfreq)
    return carrier * np.sqrt(sfreq / 2 / np.mean(carrier**2))


class Converter:
    """Converts a stream at the working rate, a whole second at a time.

    An unknown amplifier is left as it is while its `clues` are compatible with the expected one. As far as the slowest
    waves are too strong, its high-pass is taken for an ordinary one. As far as the floor is missing, all of it is.

    Args:
        expected: The model's amplifier.
        mismatch: How the recording's differs.
        sfreq: The working rate.
        by_slow_waves: Whether to go by those too. They can mislead, so this is for a model with an interval to widen.
    """

    def __init__(self, expected: Amplifier, mismatch: Mismatch, sfreq: int, by_slow_waves: bool = True) -> None:
        self._mismatch, self._sfreq = mismatch, sfreq
        self._doubts_db, self._filtered_db = clues.doubts_db(expected, by_slow_waves), clues.filtered_db(expected)
        self._filters, self._carrier = conversion_filters(expected, sfreq), noise_carrier(sfreq)
        self._states = {name: np.zeros((len(sections), 2)) for name, sections in self._filters.items()}
        self._meter, self._pending = clues.ClueMeter(sfreq), np.empty(0)
        self._last_uv = self._shift_uv = 0.0
        self._verdicts = [np.empty((0, 2))]

    def push(self, samples_uv: np.ndarray) -> np.ndarray:
        """Take the next samples, and return the seconds that they complete."""
        joined = np.concatenate([self._pending, samples_uv])
        eeg_uv, self._pending = np.split(joined, [len(joined) // self._sfreq * self._sfreq])
        if not len(eeg_uv):
            return eeg_uv
        mismatch = self._mismatch
        steps_uv, self._last_uv = np.diff(eeg_uv, prepend=self._last_uv), eeg_uv[-1]
        high_pass_amounts, floor_amounts = np.repeat(self._judge(steps_uv * self._sfreq), self._sfreq, axis=1)
        # Worked out on the steps between samples, so that a change of amount makes no jump.
        shifts_uv = high_pass_amounts * mismatch.high_pass_shift_hz * self._filtered("slow", steps_uv)
        drive_uv = self._filtered("drive", steps_uv + shifts_uv)
        eeg_uv = eeg_uv + self._shift_uv + np.cumsum(shifts_uv)
        self._shift_uv += shifts_uv.sum()
        if mismatch.cut and "cut" in self._filters:
            eeg_uv = self._filtered("cut", eeg_uv)
        noise = mismatch.floor_gain_s * self._sfreq * np.resize(self._carrier, len(eeg_uv))
        return eeg_uv + np.sqrt(floor_amounts) * drive_uv * noise

    def verdicts(self) -> tuple[np.ndarray, np.ndarray]:
        """For each second so far: how far it was converted, from 0 to 1, and whether it was cut off too low."""
        distance, narrow = np.concatenate(self._verdicts).T
        return distance, narrow > 0

    def _judge(self, slopes: np.ndarray) -> np.ndarray:
        """Note each second's verdict, and return how much it gets of the high-pass and of the floor, `(2, seconds)`."""
        mismatch, seconds = self._mismatch, len(slopes) // self._sfreq
        amounts, narrow = np.ones((2, seconds)), np.full(seconds, bool(mismatch.narrow))
        if not mismatch.told:
            slowness_db, *floors_db = self._meter.push(slopes).T
            held_db = np.where(np.arange(len(floors_db))[:, None] < mismatch.floor_bands, floors_db, 0)
            amounts[1] = np.interp(-held_db.min(axis=0), self._doubts_db[1], (0, 1))
            amounts[0] = np.interp(slowness_db, self._doubts_db[0], (0, 1)).clip(amounts[1])
            narrow = held_db[clues.WAKING_BAND] < self._filtered_db
        self._verdicts.append(np.column_stack([amounts[0] * mismatch.distance, narrow]))
        return amounts

    def _filtered(self, name: str, samples: np.ndarray) -> np.ndarray:
        filtered, self._states[name] = signal.sosfilt(self._filters[name], samples, zi=self._states[name])
        return filtered
