"""What the EEG itself tells of its amplifier, causally. It serves the models that were trained without faults.

Two things are measured. A noise floor is a lower bound, so a band that lies under it shows that it is not there. And
the slowest waves are as strong against the delta band as only a low high-pass lets them be.
"""

import math
from types import ModuleType

import numpy as np
from scipy import signal

from doa_dl.preprocess import Array
from doa_dl.preprocess.mismatch import FLOOR_BANDS_HZ, ORDINARY_SLOPE_DB, Mismatch
from doa_dl.recordings.amplifier import Amplifier

SEGMENT_S, SLOW_SEGMENT_S, MEMORY_S = 2, 4, 60
CLUES = 1 + len(FLOOR_BANDS_HZ)  # the slowness, then each band's floor
LEAST_SLOPE_POWER = 100.0  # in (µV/s)². Under it the line is flat or lost; suppression has 20 times as much
NO_CLUES = (-100.0, *[0.0] * len(FLOOR_BANDS_HZ))  # compatible with any amplifier
WAKING_BAND = FLOOR_BANDS_HZ.index((38, 42))  # which tells waking from anaesthesia
_SLOPE_BAND_HZ, _DELTA_BAND_HZ = (1, 36), (1, 3.5)
_SLOW_HZ, _DELTA_HZ = 0.25, 1.8  # where each side of the slowness has most of its power
_UNFILTERED_SLOWNESS_DB = -1.0
_NEVER_DB = 1000.0


def doubts_db(expected: Amplifier, by_slow_waves: bool) -> tuple[tuple[float, float], tuple[float, float]]:
    """From where, and up to where, the expected amplifier comes into doubt: by the slowness, and by minus the floor.

    On the NTUH recordings, both start near the edge of what that amplifier shows. Slow waves do pass that edge now and
    then, so they count only if `by_slow_waves`.
    """
    slow_loss, delta_loss = (1 + (expected.high_pass_hz / hz) ** 2 for hz in (_SLOW_HZ, _DELTA_HZ))
    slowness_db = _UNFILTERED_SLOWNESS_DB - 10 * math.log10(slow_loss / delta_loss) if by_slow_waves else _NEVER_DB
    depth_db = _NEVER_DB if expected.noise_floor_db is None else -expected.noise_floor_db
    return (slowness_db + 6.5, slowness_db + 11.5), (depth_db + 2.2, depth_db + 4.2)


def filtered_db(expected: Amplifier) -> float:
    """No EEG has less than this in `WAKING_BAND`, unless a filter has taken it out. A model may expect that."""
    return -33.0 if (expected.low_pass_hz or math.inf) > FLOOR_BANDS_HZ[WAKING_BAND][1] else -_NEVER_DB


def clue_weights(sfreq: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Tapers for the slope's long and short segment, and what turns the short one's periodogram into powers.

    Those are the power of the slope, and the density of the EEG in the delta band and in each of `FLOOR_BANDS_HZ`.
    """
    slow_taper = signal.get_window("hann", SLOW_SEGMENT_S * sfreq)
    taper = signal.get_window("blackmanharris", SEGMENT_S * sfreq)  # 100 µV of mains must not leak into a band
    hz = np.fft.rfftfreq(len(taper), 1 / sfreq)
    slope_gain = np.maximum(2 * sfreq * np.sin(np.pi * hz / sfreq), 1) ** 2
    inside = [(hz >= low) & (hz < high) for low, high in (_SLOPE_BAND_HZ, _DELTA_BAND_HZ, *FLOOR_BANDS_HZ)]
    weights = [inside[0] / SEGMENT_S, *(band / slope_gain / max(1, band.sum()) for band in inside[1:])]
    return slow_taper / slow_taper.sum(), taper, np.transpose(weights) * 2 / (sfreq * taper @ taper)


class ClueMeter:
    """For each second, the mean of each clue in dB over the last `MEMORY_S` seconds that had a signal.

    The slowness is the squared mean slope of 4 s against the delta band's density. A band's floor is its density as it
    would be if the EEG were of ordinary size.
    """

    def __init__(self, sfreq: int, xp: ModuleType = np) -> None:
        self._xp = xp
        self._constants = [xp.asarray(np.ascontiguousarray(values)) for values in (*clue_weights(sfreq), NO_CLUES)]
        self.memory_shapes = {"slopes": (SLOW_SEGMENT_S - 1, sfreq), "clues": (MEMORY_S, 1 + CLUES)}

    def __call__(self, slopes: Array, memory: dict[str, Array]) -> Array:
        """`(seconds, sfreq)` of the EEG's slope, in µV/s, to `(seconds, CLUES)`. `memory` is brought up to date."""
        xp, seconds = self._xp, len(slopes)
        slow_taper, taper, weights, no_clues = self._constants
        slopes = xp.concatenate([memory["slopes"], slopes])
        segments = xp.concatenate([slopes[lag : lag + seconds] for lag in range(SLOW_SEGMENT_S)], -1)
        powers = (xp.abs(xp.fft.rfft(segments[:, -len(taper) :] * taper)) ** 2 @ weights).clip(min=1e-12)
        slowness = ((segments * slow_taper).sum(-1)[:, None] ** 2 / powers[:, 1:2]).clip(min=1e-6)
        floors_db = 10 * xp.log10(powers[:, 2:] / powers[:, :1]) + ORDINARY_SLOPE_DB
        live = xp.asarray(powers[:, :1] > LEAST_SLOPE_POWER, dtype=xp.float64)
        recent = xp.concatenate(
            [memory["clues"], live * xp.concatenate([live, 10 * xp.log10(slowness), floors_db], -1)]
        )
        memory["slopes"], memory["clues"] = slopes[seconds:], recent[seconds:]
        totals = recent.cumsum(0)
        sums = totals[MEMORY_S:] - totals[:seconds]
        return xp.where(sums[:, :1] > 0, sums[:, 1:] / sums[:, :1].clip(min=1), no_clues)


class AmplifierGuess:
    """How far to convert an unknown amplifier: not at all while its clues are compatible with the expected one.

    As far as the slowest waves are too strong, its high-pass is taken for an ordinary one. As far as the floor is
    missing, all of it is.

    Args:
        expected: The model's amplifier.
        sfreq: The working rate.
        by_slow_waves: Whether to go by those too. They can mislead, so this is for a model with an interval to widen.
        xp: NumPy or torch.
    """

    def __init__(self, expected: Amplifier, sfreq: int, by_slow_waves: bool, xp: ModuleType = np) -> None:
        self._doubts_db, self._filtered_db = doubts_db(expected, by_slow_waves), filtered_db(expected)
        self._meter, self._xp = ClueMeter(sfreq, xp), xp
        self.memory_shapes = self._meter.memory_shapes

    def __call__(self, slopes: Array, mismatch: Mismatch, memory: dict[str, Array]) -> tuple[Array, Array, Array]:
        """How much each second gets of the high-pass and of the floor, and whether it was cut off too low."""
        xp, clues_db = self._xp, self._meter(slopes, memory)
        held = xp.arange(len(FLOOR_BANDS_HZ), dtype=xp.float64) < mismatch.floor_bands
        floors_db = xp.where(held, clues_db[:, 1:], 0.0)
        by_slowness, by_floor = (
            xp.maximum(((clue_db - start_db) / (sure_db - start_db)).clip(0, 1), mismatch.told)
            for clue_db, (start_db, sure_db) in zip(
                (clues_db[:, 0], -xp.amin(floors_db, -1)), self._doubts_db, strict=True
            )
        )
        filtered_out = (mismatch.told == 0) & (floors_db[:, WAKING_BAND] < self._filtered_db)
        return xp.maximum(by_slowness, by_floor), by_floor, (mismatch.narrow > 0) | filtered_out
