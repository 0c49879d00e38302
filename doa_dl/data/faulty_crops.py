"""Training crops with faults: their EEG is made worse, and their features are computed again, on the device."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from doa_dl.data.batches import Batch, Crop, MarkedBatch, batch_of
from doa_dl.features.base import at_once, in_chunks
from doa_dl.features.faults import draws
from doa_dl.features.faults.mixture import draw_families, with_faults_in_channels
from doa_dl.features.faults.suppression import bis_under_suppression, ratio_percent
from doa_dl.features.pipeline import FeaturePipeline
from doa_dl.labels.base import Label
from doa_dl.metrics.states import ANAESTHETISED_UP_TO
from doa_dl.recordings.amplifier import Amplifier
from doa_dl.settings.sections import FAMILIES, Faults

_SETTLING_S = 4  # before a crop's first window, for the filters
_FOLLOWS_JOIN_S = 15  # for so long after a join there is no label, and then it is that of the new EEG
_JOIN_CHOICES = 12
_STOCK_CROPS, _SAMPLES_AT_ONCE = 512, 2**20
# How often a crop's amplifier stays stated. A stated one has faults too, which its owner has not noticed.
_STATED_IF_CLEAN, _STATED_WITH_FAULTS = 0.6, 0.2


class FaultyCrops:
    """Makes batches in which all but `faults.clean_share` of the crops have faults.

    Args:
        faults: Their chances.
        pipeline: The one that made the cached features.
        label: Suppression is planted only if it is BIS, of which it is known what it then shows.
        rows: In a crop.
        with_no_eeg: Whether the model learns from crops without EEG. To any other they are only unlabelled.
    """

    def __init__(self, faults: Faults, pipeline: FeaturePipeline, label: Label, rows: int, with_no_eeg: bool) -> None:
        self.faults = replace(
            faults, suppression=faults.suppression * label.has_states, no_eeg=faults.no_eeg * with_no_eeg
        )
        self._pipeline, self._ahead_s, filters = pipeline, round(label.ahead_s), pipeline.preprocessing
        self._sfreq, self._rows, self._channels = filters.sfreq, rows, pipeline.columns.channel_count
        self._delay = round(len(filters.fir_taps()) / 2 / filters.working_sfreq * filters.sfreq)
        self._margin_s = _SETTLING_S + math.ceil(2 * self._delay / self._sfreq)
        span_s = self._margin_s + pipeline.window_s + (rows - 1) * pipeline.step_s + 1 + self._ahead_s
        self._seconds = fft.next_fast_len(span_s, real=True)
        self._windows = (self._seconds - 1 - self._ahead_s - self._margin_s - pipeline.window_s) // pipeline.step_s + 1
        hz = np.fft.rfftfreq(self._seconds * self._sfreq, 1 / self._sfreq)
        self._response = torch.from_numpy(filters.response(hz)).to(torch.complex64)

    def batches(
        self, draw: Callable[[int], list[Crop]], size: int, steps: int, device: torch.device
    ) -> Iterator[MarkedBatch]:
        """So many `steps` of `size` crops each. `draw` gives as many crops as it is asked for."""
        # Rounded from step to step, so that the share holds in a small batch too.
        totals = np.ceil((1 - self.faults.clean_share) * size * np.arange(steps + 1)).astype(int)
        order = torch.empty(0, dtype=torch.int64, device=device)
        for count, left in zip(np.diff(totals), totals[-1] - totals, strict=False):
            if len(order) < count:
                fresh = max(count, min(_STOCK_CROPS, math.ceil(left / self.faults.reuse)))
                parts = np.array_split(
                    np.arange(fresh),
                    math.ceil(fresh * self._channels * self._seconds * self._sfreq / at_once(_SAMPLES_AT_ONCE, device)),
                )
                stock = _joined([self._faulty(draw(len(part)), device) for part in parts if len(part)])
                order = torch.cat([torch.randperm(fresh, device=device) for _ in range(self.faults.reuse)])
            chosen, order = order[:count], order[count:]
            faulty = (
                [MarkedBatch._make(part[chosen] if isinstance(part, Tensor) else part for part in stock)]
                if count
                else []
            )
            clean = [_unmarked(batch_of(draw(size - count)), device)] if count < size else []
            yield self._partly_unstated(_joined(faulty + clean))

    @torch.no_grad()
    def _faulty(self, crops: Sequence[Crop], device: torch.device) -> MarkedBatch:
        pipeline, drawn = self._pipeline, draw_families(self.faults, len(crops))
        on_host, eeg_uv, windows = self._cut(crops)
        for place in drawn[:, FAMILIES.index("join")].nonzero()[:, 0].tolist():
            self._join(
                crops[place], Batch._make([*(part[place] for part in on_host[:5]), 0]), eeg_uv[place], windows[place]
            )
        within, windows = windows < self._windows, windows.clamp(max=self._windows - 1)
        ends_s = self._margin_s + pipeline.window_s + windows * pipeline.step_s
        parts = eeg_uv, windows, within, ends_s, _light_until_s(on_host, ends_s), drawn
        eeg_uv, windows, within, ends_s, light_until_s, families = (_sent(part, device) for part in parts)

        anaesthetised = (draws.steps(eeg_uv[:, 0]) >= light_until_s * self._sfreq).to(eeg_uv.dtype)
        amplifier = pipeline.preprocessing.amplifier or Amplifier()
        faulty = with_faults_in_channels(_levelled(eeg_uv), self._sfreq, drawn, anaesthetised, amplifier)
        clean, features = _unmarked(on_host, device), self._features(faulty.eeg_uv, windows)
        present = clean.present & within & features.isfinite().all(-1)
        start = len(pipeline.columns.covariates)
        stop = start + features.shape[-1]
        features = torch.cat([clean.features[..., :start], features.nan_to_num(), clean.features[..., stop:]], -1)

        by_second = [self._by_second(marks) for marks in (faulty.suppressed, faulty.no_eeg)]
        suppressed, no_eeg = (self._newest_step(marks, ends_s) for marks in by_second)
        target, labelled = clean.target, clean.labelled & present & (no_eeg == 0)
        if self.faults.suppression:
            first_s = self._margin_s + pipeline.window_s - 1
            ratio = ratio_percent(by_second[0][:, first_s:]).gather(1, ends_s - 1 - first_s + self._ahead_s)
            target = bis_under_suppression(target, ratio)
        rows = features * present[..., None], target * labelled, labelled, present
        return MarkedBatch(*rows, clean.patient, 0, suppressed, no_eeg, families, clean.features)

    def _partly_unstated(self, batch: MarkedBatch) -> MarkedBatch:
        """Some crops lose the name of their amplifier, and all do whose amplifier was exchanged."""
        if self._pipeline.amplifier_doubt and not self._pipeline.preprocessing.guess_amplifier:
            share = torch.where(batch.families.any(-1), _STATED_WITH_FAULTS, _STATED_IF_CLEAN)
            stated = (torch.rand_like(share) < share) & ~batch.families[:, FAMILIES.index("amplifier")]
            batch.features[..., -1] = torch.where(stated[:, None], batch.features[..., -1], 1)
        return batch

    def _cut(self, crops: Sequence[Crop]) -> tuple[Batch, Tensor, Tensor]:
        """The crops as they are, their EEG as `(crops, channels, time)`, and which of its windows each row is."""
        size = self._seconds * self._sfreq
        eeg_uv, windows = (
            np.empty((len(crops), self._channels, size), np.float32),
            np.zeros((len(crops), self._rows), np.int64),
        )
        for place, (sequence, start, stop) in enumerate(crops):
            rows = sequence.rows[start:stop]
            first = (int(rows[0]) * self._pipeline.step_s - self._margin_s) * self._sfreq
            eeg_uv[place] = sequence.case.cached.eeg_uv(first, first + size)
            windows[place, : len(rows)] = rows - rows[0]
        return batch_of(crops), torch.from_numpy(eeg_uv), torch.from_numpy(windows)

    def _join(self, crop: Crop, own: Batch, eeg_uv: Tensor, windows: Tensor) -> None:
        """From a random row on, overwrite one crop with a part of its sequence whose label is far from its own.

        Without joins, a network takes every sudden change for a fault, and so overlooks a patient who wakes.
        """
        sequence, step_s = crop.sequence, self._pipeline.step_s
        row = int(torch.randint(int(own.present.sum()), (), device="cpu"))
        if not own.labelled[:row].any() or windows[row] >= self._windows:
            return
        starts = sequence.labelled[torch.randint(len(sequence.labelled), (_JOIN_CHOICES,), device="cpu").numpy()]
        start = int(starts[np.abs(sequence.target[starts] - float(own.target[:row][own.labelled[:row]][-1])).argmax()])
        other, other_uv, other_windows = self._cut([Crop(sequence, start, start + self._rows)])
        other.labelled[:, : math.ceil(_FOLLOWS_JOIN_S / step_s)] = False
        own.labelled[max(0, row - math.ceil(self._ahead_s / step_s)) : row] = False
        first = (self._margin_s + max(0, self._pipeline.window_s - step_s)) * self._sfreq
        at = first + int(windows[row]) * step_s * self._sfreq
        later_uv = other_uv[0, :, first : first + eeg_uv.shape[-1] - at]
        eeg_uv[:, at:] = later_uv - later_uv[:, :1] + eeg_uv[:, at, None]
        for mine, theirs in zip([*own[:4], windows], [*other[:4], other_windows + windows[row]], strict=True):
            mine[row:] = theirs[0, : self._rows - row]

    def _features(self, eeg_uv: Tensor, windows: Tensor) -> Tensor:
        pipeline, sfreq = self._pipeline, self._sfreq
        if self._response.device != eeg_uv.device:
            self._response, self._pipeline = self._response.to(eeg_uv.device), pipeline.to(eeg_uv.device)
        filtered = draws.filtered(eeg_uv.flatten(0, 1), self._response)[:, self._margin_s * sfreq :]
        every = filtered.unfold(-1, pipeline.window_s * sfreq, pipeline.step_s * sfreq)
        places = torch.arange(len(every), device=every.device).view(-1, self._channels, 1), windows[:, None]
        features = pipeline.smoothed(in_chunks(pipeline, every[places]).flatten(0, 1))
        return features.unflatten(0, eeg_uv.shape[:2]).transpose(1, 2).flatten(2)

    def _by_second(self, marks: Tensor) -> Tensor:
        """As the windows have them, after the filters' delay."""
        return marks.roll(self._delay, -1).unflatten(-1, (self._seconds, self._sfreq)).mean(-1)

    def _newest_step(self, by_second: Tensor, ends_s: Tensor) -> Tensor:
        step_s = min(self._pipeline.step_s, self._pipeline.window_s)
        return by_second.unfold(-1, step_s, 1).mean(-1).gather(1, ends_s - step_s)


def _light_until_s(batch: Batch, ends_s: Tensor) -> Tensor:
    """`(crops, 1)`: the time of the first label after the last light one. With none, it may be light throughout."""
    last_light_s = (ends_s * (batch.target > ANAESTHETISED_UP_TO)).amax(-1, keepdim=True)
    next_s = torch.where(batch.labelled & (ends_s > last_light_s), ends_s, math.inf).amin(-1, keepdim=True)
    return torch.where((last_light_s == 0) & next_s.isfinite(), 0, next_s)


def _levelled(eeg_uv: Tensor) -> Tensor:
    """Less the line between its ends, and its mean: the filters work on a circle."""
    level = eeg_uv - eeg_uv[..., :1].lerp(eeg_uv[..., -1:], draws.steps(eeg_uv) / eeg_uv.shape[-1])
    return level - level.mean(-1, keepdim=True)


def _unmarked(batch: Batch, device: torch.device) -> MarkedBatch:
    return MarkedBatch.of(Batch._make(_sent(part, device) if isinstance(part, Tensor) else part for part in batch))


def _joined(batches: Sequence[MarkedBatch]) -> MarkedBatch:
    columns = zip(*batches, strict=True)
    return MarkedBatch._make(torch.cat(parts) if isinstance(parts[0], Tensor) else parts[0] for parts in columns)


def _sent(values: Tensor, device: torch.device) -> Tensor:
    """Pinned first, so that the copy does not wait for the GPU."""
    return values.pin_memory().to(device, non_blocking=True) if device.type == "cuda" else values.to(device)
