"""The causal step that brings EEG from any amplifier to the one that a model expects.

It exchanges the high-pass, applies the cut-off, and adds what is missing of the noise floor. That noise follows the
EEG's own slope, sample by sample, as the floor of the NTUH device does. A fixed floor would drown low-voltage EEG,
which then has the flat spectrum of waking.

The noise is a fixed sequence, so the same input gives the same index. A higher floor cannot be undone, and nor can a
cut-off under 90% of the highest frequency that the model reads. A cohort's narrowest amplifier is chosen from what all
its files state, the test patients' too, and from none of their EEG.
"""

import hashlib
from collections.abc import Callable
from functools import partial
from types import ModuleType

import numpy as np
from scipy import signal

from doa_dl.preprocess import Array
from doa_dl.preprocess.clues import AmplifierGuess
from doa_dl.preprocess.mismatch import LOWEST_HIGH_PASS_HZ, Mismatch
from doa_dl.recordings.amplifier import Amplifier

IirFilter = Callable[[Array, Array], tuple[Array, Array]]  # samples and state, to the filtered samples and next state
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


class Conversion:
    """The conversion of whole seconds at the working rate. The mismatch comes with them, so one graph serves all.

    Args:
        expected: The model's amplifier.
        sfreq: The working rate.
        guess: What converts an unknown amplifier. None leaves it as it is, for a model that has learnt to read any.
        make_filter: From second-order sections to what runs them.
        xp: NumPy or torch.
    """

    def __init__(
        self,
        expected: Amplifier,
        sfreq: int,
        guess: AmplifierGuess | None,
        make_filter: Callable[[np.ndarray], IirFilter],
        xp: ModuleType = np,
    ) -> None:
        self._sfreq, self._xp, self._guess, self._carrier = sfreq, xp, guess, xp.asarray(noise_carrier(sfreq))
        sections = conversion_filters(expected, sfreq)
        self._filters = {name: make_filter(sections[name]) for name in sections}
        self.memory_shapes: dict[str, tuple[int, ...]] = {
            **{name: (2 * len(sections[name]),) for name in sections},
            "last_and_shift": (2,),
            **(guess.memory_shapes if guess else {}),
        }

    def __call__(self, eeg_uv: Array, mismatch: Mismatch, memory: dict[str, Array]) -> tuple[Array, Array, Array]:
        """Return the converted samples, and each second's verdict. `memory` starts as zeros, and is brought up to date.

        The verdict is the doubt that the amplifier leaves, and whether the second was cut off too low. The doubt is 0
        for the expected amplifier, and 1 at most. A far one that is known has a half, as has an unknown one that looks
        the same. With no guess, an unknown one has 1.
        """
        xp = self._xp

        def filtered(name: str, samples: Array) -> Array:
            samples, memory[name] = self._filters[name](samples, memory[name])
            return samples

        def by_second(samples: Array) -> Array:
            return samples.reshape(-1, self._sfreq)

        last_uv, shift_uv = memory["last_and_shift"][:1], memory["last_and_shift"][1:]
        steps_uv = eeg_uv - xp.concatenate([last_uv, eeg_uv[:-1]])
        if self._guess:
            amounts, floor_amounts, narrow = self._guess(by_second(steps_uv * self._sfreq), mismatch, memory)
            doubts = (1 - mismatch.told + amounts * mismatch.distance) / 2
        else:
            amounts = floor_amounts = mismatch.told * xp.ones_like(by_second(steps_uv)[:, 0])
            doubts, narrow = 1 - amounts * (1 - mismatch.distance / 2), amounts < 0
        # Worked out on the steps between samples, so that a change of amount makes no jump.
        shifts_uv = (amounts[:, None] * mismatch.high_pass_shift_hz * by_second(filtered("slow", steps_uv))).reshape(-1)
        drive_uv = by_second(filtered("drive", steps_uv + shifts_uv))
        shift_uv = shift_uv + shifts_uv.cumsum(0)
        memory["last_and_shift"], eeg_uv = xp.concatenate([eeg_uv[-1:], shift_uv[-1:]]), eeg_uv + shift_uv
        if "cut" in self._filters:
            eeg_uv = xp.where(mismatch.cut > 0, filtered("cut", eeg_uv), eeg_uv)
        noise_uv = xp.sqrt(floor_amounts)[:, None] * drive_uv * (mismatch.floor_gain_s * self._sfreq * self._carrier)
        return eeg_uv + noise_uv.reshape(-1), doubts, narrow


def _sosfilt(sections: np.ndarray, samples: np.ndarray, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    samples, state = signal.sosfilt(sections, samples, zi=state.reshape(-1, 2))
    return samples, state.ravel()


class Converter:
    """Runs a `Conversion` on a recording that comes in chunks of any size."""

    def __init__(self, expected: Amplifier, mismatch: Mismatch, sfreq: int, guess: AmplifierGuess | None) -> None:
        self._conversion = Conversion(expected, sfreq, guess, lambda sections: partial(_sosfilt, sections))
        self._memory = {name: np.zeros(shape) for name, shape in self._conversion.memory_shapes.items()}
        self._mismatch, self._sfreq, self._pending = mismatch, sfreq, np.empty(0)
        self._verdicts = [np.empty((0, 2))]

    def push(self, samples_uv: np.ndarray) -> np.ndarray:
        """Take the next samples, and return the seconds that they complete."""
        waiting = np.concatenate([self._pending, samples_uv])
        eeg_uv, self._pending = np.split(waiting, [len(waiting) // self._sfreq * self._sfreq])
        if len(eeg_uv):
            eeg_uv, *verdict = self._conversion(eeg_uv, self._mismatch, self._memory)
            self._verdicts.append(np.column_stack(verdict))
        return eeg_uv

    def verdicts(self) -> tuple[np.ndarray, np.ndarray]:
        """For each second so far: its doubt, and whether it was cut off too low."""
        doubts, narrow = np.concatenate(self._verdicts).T
        return doubts, narrow > 0
