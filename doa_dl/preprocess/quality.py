"""Gaps, flat stretches and clipping, judged on raw samples: filters would smear all three."""

from collections.abc import Sequence
from types import ModuleType

import numpy as np

from doa_dl.errors import warn
from doa_dl.preprocess import Array
from doa_dl.preprocess.resample import samples_before

FAULTS = ("gap", "flat", "clipped")
# Exported files give places in this, so it only ever grows.
STATUSES = ("ok", *FAULTS, "warm_up", "unfamiliar", "uncertain")
WARM_UP, UNFAMILIAR, UNCERTAIN = (STATUSES.index(status) for status in ("warm_up", "unfamiliar", "uncertain"))
# A second is flat if its SD is under one step of its digitiser, which is taken to lie between these two. A model
# that has not learnt quiet suppression has `preprocess.flat_uv` at the second, so it finds more flat than `inspect`.
FLAT_SD_UV, COARSEST_STEP_UV = 0.05, 0.5
LOWEST_INDEX_SFREQ = 75  # a lower rate cuts off most of the muscle, and real emergences read as anaesthesia
CLIPPED_SPAN_UV = 20.0  # below this, samples tie at an extreme through quantisation alone
CLIPPED_SAMPLES = 3
MIN_NEWEST_QUALITY = 0.5


class QualityMeter:
    """For each whole second, the share of its samples lost to each of `FAULTS`."""

    def __init__(self, sfreq: float, flat_uv: float = FLAT_SD_UV) -> None:
        self._sfreq = sfreq
        self._flat_uv = flat_uv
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
        sizes = np.diff(edges)
        if (size := sizes.max()) * len(sizes) == edges[-1]:
            seconds_uv = pending[: edges[-1]].reshape(-1, size)
            if _is_sound(seconds_uv):
                return np.zeros((len(sizes), len(FAULTS)))
            return fault_shares(seconds_uv, sizes, self._flat_uv)
        padded = np.full((len(sizes), sizes.max()), np.nan)
        padded[np.arange(sizes.max()) < sizes[:, None]] = pending[: edges[-1]]
        return fault_shares(padded, sizes, self._flat_uv)


def _is_sound(seconds_uv: np.ndarray) -> bool:
    """For the one second that a stream brings: whether it clearly has no fault, at a quarter of the cost."""
    if len(seconds_uv) > 1 or seconds_uv.size < CLIPPED_SAMPLES:
        return False
    ordered, tied = np.sort(seconds_uv[0]), CLIPPED_SAMPLES - 1
    low, high = ordered[len(ordered) // 4], ordered[-1 - len(ordered) // 4]  # so the SD is over a third of this span
    is_free = ordered[0] < ordered[tied] and ordered[-1 - tied] < ordered[-1]
    return bool(is_free and np.isfinite(ordered[-1] - ordered[0]) and high - low > 3 * COARSEST_STEP_UV)


def fault_shares_of(eeg_uv: np.ndarray, sfreq: float, flat_uv: float = FLAT_SD_UV) -> np.ndarray:
    """The meter's reading of a whole recording, in bounded memory."""
    meter = QualityMeter(sfreq, flat_uv)
    return np.concatenate([meter.push(chunk) for chunk in np.array_split(eeg_uv, len(eeg_uv) // 2**19 + 1)])


def fault_shares(seconds: Array, sizes: Array, flat_uv: float, xp: ModuleType = np) -> Array:
    """`(seconds, samples)` of raw EEG to `(seconds, 3)`. Each second has `sizes` samples, and is padded with NaN."""

    def count(mask: Array) -> Array:
        return xp.asarray(mask, dtype=xp.float64).sum(-1)

    present = xp.isfinite(seconds)
    samples = count(present)
    mean_uv = (xp.where(present, seconds, 0.0).sum(-1) / samples.clip(min=1))[:, None]
    filled = xp.where(present, seconds, mean_uv)
    # A lead that is off is constant, but for its last bit. A quiet amplifier's suppression spans many steps.
    steps_uv = xp.abs(seconds[:, 1:] - seconds[:, :-1])
    step_uv = xp.amin(xp.where(steps_uv > 0, steps_uv, COARSEST_STEP_UV), -1).clip(flat_uv, COARSEST_STEP_UV)
    flat = ((filled - mean_uv) ** 2).sum(-1) / samples.clip(min=1) < step_uv**2
    highest, lowest = xp.amax(filled, -1), xp.amin(filled, -1)
    pinned = xp.stack([count(seconds == extreme[:, None]) for extreme in (highest, lowest)], -1)
    clipped = xp.where(pinned >= CLIPPED_SAMPLES, pinned, 0.0).sum(-1)
    clipped = xp.where((highest - lowest >= CLIPPED_SPAN_UV) & ~flat, clipped, 0.0)
    return xp.stack([sizes - samples, xp.where(flat, samples, 0.0), clipped], -1) / sizes[:, None]


def judge_windows(windows: Array, min_quality: Array, xp: ModuleType = np) -> tuple[Array, Array]:
    """Each window's quality (its share of sound samples) and worst fault (1 + place in `FAULTS`; 0 if usable).

    `windows` holds the fault shares as `(..., 3, window_s)`. One whose newest second is mostly lost is unusable
    however good the rest is, or a long window would go on giving values after a lead has come off.
    """
    overall, newest = windows.mean(-1), windows[..., -1]
    quality = xp.round((1 - overall.sum(-1)) * 1e6).clip(0, 1e6) / 1e6
    usable = (quality >= min_quality) & (1 - newest.sum(-1) >= MIN_NEWEST_QUALITY)
    return quality, xp.where(usable, 0, 1 + (overall + newest).argmax(-1))


def of_all_channels(verdicts: Sequence[tuple[Array, Array, Array]], xp: ModuleType = np) -> tuple[Array, Array, Array]:
    """From each channel's quality, status and doubt of the amplifier: the worst, and the first that is a fault."""
    (quality, status, doubt), *others = verdicts
    for own_quality, own_status, own_doubt in others:
        quality, doubt = xp.minimum(quality, own_quality), xp.maximum(doubt, own_doubt)
        status = xp.where(status == 0, own_status, status)
    return quality, status, doubt


def with_declined(status: Array, declined: Array, xp: ModuleType = np) -> Array:
    """Where a window is sound, a model may still decline it: with 2 as `uncertain`, or else as `unfamiliar`."""
    return xp.where((status == 0) & (declined > 0), xp.where(declined == 2, UNCERTAIN, UNFAMILIAR), status)


def shown_if_uncertain(outputs: Sequence[str]) -> np.ndarray:
    """Which of a model's `outputs` stay when its index is `uncertain`. A mark of suppression needs no index."""
    return np.isin(outputs, ("suppression_ratio", "suppressed")) & ("suppressed" in outputs)


def is_too_slow_for_an_index(sfreq: float, lowest_sfreq: float | None) -> bool:
    """Whether a model with this `preprocess.lowest_sfreq` gives only suppression at this rate, as `uncertain`."""
    return lowest_sfreq is not None and sfreq < LOWEST_INDEX_SFREQ


def warn_of_rate(sfreq: float, lowest_sfreq: float | None) -> None:
    if is_too_slow_for_an_index(sfreq, lowest_sfreq):
        warn(
            f"a rate of {sfreq:g} Hz cannot show the muscle of waking, so there is suppression and no index: "
            f"that needs {LOWEST_INDEX_SFREQ} Hz"
        )
