"""The EEG of training crops, cut from the cache with margins for the filters, and joined to other EEG."""

import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from doa_dl.data.batches import Batch, Crop, batch_of
from doa_dl.features.faults import devices, draws
from doa_dl.features.pipeline import FeaturePipeline
from doa_dl.metrics.states import AWAKE_ABOVE

Place = TypeVar("Place", int, Tensor)
_SETTLING_S = 4  # before a crop's first window, for the filters
_FOLLOWS_JOIN_S = 15  # for so long after a join there is no label, and then it is that of the new EEG
_JOIN_CHOICES = 12
_WAKES_AS_ANOTHER = 0.5  # the share of joins that go on with another crop's waking
_OTHERS_GAIN_DB = (-10, 2)
_WEAKEST_WAKING_UV = 1.1  # RMS from 4 to 21 Hz, between two near electrodes


class CropCutter:
    """Cuts crops of one length.

    Args:
        pipeline: The one that made the cached features.
        rows: In a crop.
        ahead_s: How far ahead the label looks.
        front_rows: In a stretch that is put in front of each crop, or 0.

    Attributes:
        delay: Of the filters, in samples.
        margin_s: Before a crop's first window.
        seconds: Of a crop's EEG. With `front_s`, that is a length which transforms quickly.
        windows: How many fit into it.
    """

    def __init__(self, pipeline: FeaturePipeline, rows: int, ahead_s: int, front_rows: int) -> None:
        filters = pipeline.preprocessing
        self._sfreq, self._window_s, self._step_s = filters.sfreq, pipeline.window_s, pipeline.step_s
        self._rows, self._front_rows, self.ahead_s = rows, front_rows, ahead_s
        self._covariates = len(pipeline.columns.covariates)
        self.channels = pipeline.columns.channel_count
        self.delay = round(len(filters.fir_taps()) / 2 / filters.working_sfreq * filters.sfreq)
        self.margin_s = _SETTLING_S + math.ceil(2 * self.delay / filters.sfreq)
        self.front_s = self.ends_s(front_rows - 1) if front_rows else 0
        least_s = self.ends_s(rows - 1) + 1 + ahead_s
        self.seconds = fft.next_fast_len(self.front_s + least_s, real=True) - self.front_s
        self.windows = rows + (self.seconds - least_s) // self._step_s

    def ends_s(self, windows: Place) -> Place:
        """When these windows end, from the start of their crop's EEG."""
        return self.margin_s + self._window_s + windows * self._step_s

    def cut(self, crops: Sequence[Crop], joined: Tensor, rng: np.random.Generator) -> tuple[Batch, Tensor, Tensor]:
        """Cut these crops, and let those that are `joined` go on with other EEG.

        Returns:
            The crops without faults, their EEG as `(crops, channels, time)`, and which of its windows each row is.
        """
        batch = batch_of(crops)
        eeg_uv, windows = self._eeg(crops, self.seconds, self._rows)
        is_awake = batch.labelled.any(1) & ((batch.target > AWAKE_ABOVE) == batch.labelled).all(1)
        awake = [crop for crop, chosen in zip(crops, is_awake.tolist(), strict=True) if chosen]
        for place in joined.nonzero()[:, 0].tolist():
            one = Batch._make([*(part[place] for part in batch[:5]), 0])
            self._join(crops[place], awake, one, eeg_uv[place], windows[place], rng)
        return batch, _levelled(eeg_uv), windows

    def cut_front(self, stretches: Sequence[Crop]) -> tuple[Tensor, Tensor]:
        """Return the EEG of these stretches, and the ends of every second window: the others overlap those."""
        eeg_uv, windows = self._eeg(stretches, self.front_s, self._front_rows)
        windows = torch.where(windows < self._front_rows, windows, 0)  # one beyond a gap is out of reach
        return _levelled(eeg_uv), self.ends_s(windows[:, ::2])

    def _eeg(self, crops: Sequence[Crop], seconds: int, count: int) -> tuple[Tensor, Tensor]:
        size = seconds * self._sfreq
        eeg_uv = np.empty((len(crops), self.channels, size), np.float32)
        windows = np.zeros((len(crops), count), np.int64)
        for place, (sequence, start, stop) in enumerate(crops):
            rows = sequence.rows[start:stop]
            first = (int(rows[0]) * self._step_s - self.margin_s) * self._sfreq
            eeg_uv[place] = sequence.case.cached.eeg_uv(first, first + size)
            windows[place, : len(rows)] = rows - rows[0]
        return torch.from_numpy(eeg_uv), torch.from_numpy(windows)

    def _join(
        self, crop: Crop, awake: Sequence[Crop], batch: Batch, eeg_uv: Tensor, windows: Tensor, rng: np.random.Generator
    ) -> None:
        """From a random row on, overwrite one crop with EEG whose label is far from its own.

        Without joins, a network takes every sudden change for a fault, and so overlooks a patient who wakes. Some go on
        with another person's waking, which may be so weak that it would else pass for suppression.
        """
        row = int(rng.integers(int(batch.present.sum())))
        if not batch.labelled[:row].any() or windows[row] >= self.windows:
            return
        wakes_as_another = bool(awake) and rng.random() < _WAKES_AS_ANOTHER
        if wakes_as_another:
            later = awake[int(rng.integers(len(awake)))]
        else:
            sequence, target = crop.sequence, float(batch.target[:row][batch.labelled[:row]][-1])
            starts = rng.choice(sequence.labelled, _JOIN_CHOICES)
            start = int(starts[np.abs(sequence.target[starts] - target).argmax()])
            later = Crop(sequence, start, start + self._rows)
        other = batch_of([later])
        other.features[..., : self._covariates] = batch.features[0, : self._covariates]
        other_uv, other_windows = self._eeg([later], self.seconds, self._rows)
        if wakes_as_another:
            least_db = float(devices.gain_down_to(other_uv[0], self._sfreq, _WEAKEST_WAKING_UV).max())
            other_uv *= 10 ** (max(least_db, rng.uniform(*_OTHERS_GAIN_DB)) / 20)
        other.labelled[:, : math.ceil(_FOLLOWS_JOIN_S / self._step_s)] = False
        batch.labelled[max(0, row - math.ceil(self.ahead_s / self._step_s)) : row] = False

        first = (self.margin_s + max(0, self._window_s - self._step_s)) * self._sfreq
        at = first + int(windows[row]) * self._step_s * self._sfreq
        later_uv = other_uv[0, :, first : first + eeg_uv.shape[-1] - at]
        eeg_uv[:, at:] = later_uv - later_uv[:, :1] + eeg_uv[:, at, None]
        for mine, theirs in zip([*batch[:4], windows], [*other[:4], other_windows + windows[row]], strict=True):
            mine[row:] = theirs[0, : self._rows - row]


def _levelled(eeg_uv: Tensor) -> Tensor:
    """Less the line between its ends, and its mean: the filters work on a circle."""
    level = eeg_uv - eeg_uv[..., :1].lerp(eeg_uv[..., -1:], draws.steps(eeg_uv) / eeg_uv.shape[-1])
    return level - level.mean(-1, keepdim=True)
