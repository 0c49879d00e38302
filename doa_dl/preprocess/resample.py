"""Bridging gaps, and causal resampling between any two rates."""

import math
from fractions import Fraction
from types import ModuleType

import numpy as np

from doa_dl.preprocess import Array

DELAY_S = 0.2  # the same at every rate, so that devices stay aligned with each other
_PHASES = 2000  # exact for 125, 128, 250, 256 and 500 Hz into 200 Hz; else within 1/2000 of a sample
_KAISER_BETA = 7.0
_BATCH_ELEMENTS, _FEWEST_CYCLES = 2**17, 50


def samples_before(time_s: np.ndarray | float, sfreq: float) -> np.ndarray:
    """How many samples have a time under `time_s`."""
    return np.ceil(np.asarray(time_s) * sfreq - 1e-6).astype(np.int64)


def fill_gaps(eeg_uv: Array, memory: Array, xp: ModuleType = np) -> tuple[Array, Array]:
    """Hold the last value through a gap, and measure every sample from the first.

    Filters that start from zero then start at steady state, whatever the electrode's offset. `memory` starts as three
    zeros, and is whether any sample has come yet, the first one, and the last. The next is returned too.
    """
    present = xp.isfinite(eeg_uv)
    samples, seen = xp.where(present, eeg_uv, 0.0), xp.asarray(present, dtype=xp.int64).cumsum(0)
    origin_uv = xp.where(memory[0] > 0, memory[1], xp.where(present & (seen == 1), samples, 0.0).sum())
    # The known samples move to the front and the lost ones to the back, since a graph cannot drop any.
    known_uv = xp.concatenate([memory[2:], samples])
    known_uv[xp.where(present, seen, seen[-1] + xp.arange(1, len(seen) + 1) - seen)] = samples - origin_uv
    filled = known_uv[seen]
    return filled, xp.stack([(memory[0] + seen[-1]).clip(max=1), origin_uv, filled[-1]])


class GapFiller:
    """`fill_gaps` for a stream."""

    def __init__(self) -> None:
        self._memory = np.zeros(3)

    def push(self, eeg_uv: np.ndarray) -> np.ndarray:
        if len(eeg_uv) and self._memory[0] and np.isfinite(eeg_uv).all():  # as nearly always
            eeg_uv = eeg_uv - self._memory[1]
            self._memory[2] = eeg_uv[-1]
        elif len(eeg_uv):
            eeg_uv, self._memory = fill_gaps(eeg_uv, self._memory)
        return eeg_uv


class Resampler:
    """Windowed-sinc interpolation that gives the same samples however its input is cut into chunks.

    Output n stands at n / target_sfreq, uses no later input, and shows the signal `DELAY_S` earlier.
    A signal that is already at the target rate passes as it is.
    """

    def __init__(self, sfreq: float, target_sfreq: float) -> None:
        self._sfreq, self._target_sfreq = sfreq, target_sfreq
        taps = math.ceil(2 * DELAY_S * sfreq) + 1
        age = np.arange(taps)[::-1] + np.arange(_PHASES)[:, None] / _PHASES
        offset_s = age / sfreq - DELAY_S
        inside = 1 - (offset_s / DELAY_S) ** 2
        window = np.i0(_KAISER_BETA * np.sqrt(inside.clip(0))) * (inside > 0)
        kernels = np.sinc(min(sfreq, target_sfreq) * offset_s) * window
        # Unit gain in every phase, or an electrode's offset would turn into a tone.
        self._kernels = kernels / kernels.sum(axis=1, keepdims=True)
        self._history = np.zeros(taps - 1)
        self._received = self._sent = 0
        ratio = Fraction(sfreq) / Fraction(target_sfreq)
        self._cycle = ratio if _PHASES % ratio.denominator == 0 else None  # inputs over outputs, where phases repeat

    def plan(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """For each of these outputs: its newest input sample, and the weights of the samples up to that one."""
        position = np.arange(start, stop) * (self._sfreq * _PHASES / self._target_sfreq)
        newest, phase = np.divmod(np.floor(position + 1e-3).astype(np.int64), _PHASES)
        return newest, self._kernels[phase]

    def push(self, samples: np.ndarray) -> np.ndarray:
        if not len(samples) or self._sfreq == self._target_sfreq:
            return samples
        taps = self._kernels.shape[1]
        buffer = np.concatenate([self._history, samples])
        windows = np.ndarray((len(samples), taps), buffer.dtype, buffer, strides=2 * buffer.strides)
        due = int(samples_before((self._received + len(samples)) / self._sfreq, self._target_sfreq))
        output, done = np.empty(due - self._sent), 0
        if self._cycle and (cycles := len(output) // self._cycle.denominator - 1) > _FEWEST_CYCLES:
            # One phase at a time needs no copy of the windows.
            step, period = self._cycle.as_integer_ratio()
            done = cycles * period
            for phase, (place, kernel) in enumerate(zip(*self.plan(self._sent, self._sent + period), strict=True)):
                output[phase:done:period] = np.einsum(
                    "ij,j->i", windows[place - self._received :: step][:cycles], kernel
                )
        batch = _BATCH_ELEMENTS // taps + 1
        for start in range(done, len(output), batch):
            newest, kernels = self.plan(self._sent + start, min(due, self._sent + start + batch))
            places = np.minimum(np.maximum(newest - self._received, 0), len(samples) - 1)
            output[start : start + batch] = np.einsum("ij,ij->i", windows[places], kernels)
        self._history = buffer[len(samples) :].copy()
        self._received, self._sent = self._received + len(samples), due
        return output
