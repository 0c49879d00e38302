"""Gaps, flat stretches and clipping, judged on raw samples: filters would smear all three."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from doa_dl.preprocess.resample import samples_before

FAULTS = ("gap", "flat", "clipped")
STATUSES = ("ok", *FAULTS, "warm_up", "unfamiliar")  # exported files give places in this, so it only ever grows
WARM_UP, UNFAMILIAR = STATUSES.index("warm_up"), STATUSES.index("unfamiliar")
FLAT_SD_UV = 0.5  # suppressed EEG still carries about 1 µV of amplifier noise
CLIPPED_SPAN_UV = 20.0  # below this, samples tie at an extreme through quantisation alone
CLIPPED_SAMPLES = 3
MIN_NEWEST_QUALITY = 0.5


class QualityMeter:
    """For each whole second, the share of its samples lost to each of `FAULTS`."""

    def __init__(self, sfreq: float) -> None:
        self._sfreq = sfreq
        self._pending = np.empty(0)
        self._seconds_done = 0

    def push(self, eeg_uv: np.ndarray) -> np.ndarray:
        """Return shape (seconds completed by this chunk, 3)."""
        pending = np.concatenate([self._pending, eeg_uv])
        seconds = self._seconds_done + np.arange(int(len(pending) / self._sfreq) + 3)
        edges = samples_before(seconds, self._sfreq)
        edges = edges[edges - edges[0] <= len(pending)] - edges[0]
        self._pending = pending[edges[-1] :].copy()
        self._seconds_done += len(edges) - 1
        if len(edges) == 1:
            return np.empty((0, len(FAULTS)))
        return _fault_shares(pending[: edges[-1]], edges)


def fault_shares_of(eeg_uv: np.ndarray, sfreq: float) -> np.ndarray:
    """The meter's reading of a whole recording, in bounded memory."""
    meter = QualityMeter(sfreq)
    return np.concatenate([meter.push(chunk) for chunk in np.array_split(eeg_uv, len(eeg_uv) // 2**19 + 1)])


def _fault_shares(eeg_uv: np.ndarray, edges: np.ndarray) -> np.ndarray:
    starts, sizes = edges[:-1], np.diff(edges)

    def total(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, starts, dtype=np.float64)

    present = np.isfinite(eeg_uv)
    count = total(present)
    mean_uv = total(np.where(present, eeg_uv, 0)) / count.clip(1)
    variance = total(np.where(present, eeg_uv - np.repeat(mean_uv, sizes), 0) ** 2) / count.clip(1)
    flat = variance < FLAT_SD_UV**2

    extremes_uv = np.fmax.reduceat(eeg_uv, starts), np.fmin.reduceat(eeg_uv, starts)
    pinned = np.stack([total(eeg_uv == np.repeat(extreme, sizes)) for extreme in extremes_uv])
    wide = extremes_uv[0] - extremes_uv[1] >= CLIPPED_SPAN_UV
    clipped = (pinned * (pinned >= CLIPPED_SAMPLES)).sum(axis=0) * (wide & ~flat)
    return np.stack([sizes - count, count * flat, clipped], axis=1) / sizes[:, None]


def judge_windows(
    fault_shares: np.ndarray, window_s: int, step_s: int, min_quality: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each window's quality (its share of sound samples) and worst fault (1 + place in `FAULTS`; 0 if usable).

    A window whose newest second is mostly lost is unusable however good the rest is, or a long window
    would go on giving values after a lead has come off.
    """
    windows = sliding_window_view(fault_shares, window_s, axis=0)[::step_s]
    overall, newest = windows.mean(axis=-1), windows[..., -1]
    quality = (1 - overall.sum(axis=1)).round(6).clip(0, 1)
    usable = (quality >= min_quality) & (1 - newest.sum(axis=1) >= MIN_NEWEST_QUALITY)
    return quality, np.where(usable, 0, 1 + (overall + newest).argmax(axis=1))
