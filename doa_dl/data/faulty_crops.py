"""Training crops with faults: their EEG is made worse, and their features are computed again, on the device."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from doa_dl.data.batches import Batch, Crop, MarkedBatch, batch_of
from doa_dl.data.crop_eeg import CropCutter
from doa_dl.data.earlier import Earlier, EarlierEeg
from doa_dl.data.stock import Maker, from_stock
from doa_dl.features.base import at_once, in_chunks
from doa_dl.features.baseline import FLOOR_S, BaselineColumns, power_of
from doa_dl.features.faults import draws
from doa_dl.features.faults.arousal import as_bis_trails, bis_under_arousal
from doa_dl.features.faults.mixture import Context, draw_families, with_faults_in_channels
from doa_dl.features.faults.recorded import recorded_for
from doa_dl.features.faults.suppression import bis_under_suppression, ratio_percent
from doa_dl.features.pipeline import FeaturePipeline
from doa_dl.features.spectrum import decibels
from doa_dl.labels.base import Label
from doa_dl.metrics.states import ANAESTHETISED_UP_TO
from doa_dl.recordings.amplifier import Amplifier
from doa_dl.recordings.artefacts import Artefact
from doa_dl.settings.sections import FAMILIES, Faults
from doa_dl.settings.usage import overruled
from doa_dl.tensors import sent

_SAMPLES_AT_ONCE = 2**20
_PLANTED_SINCE_S = (20, 900)  # the least and the most, for muscle or suppression that is there when a crop begins
# How often a crop's amplifier stays stated. A stated one has faults too, which its owner has not noticed.
_STATED_IF_CLEAN, _STATED_WITH_FAULTS = 0.6, 0.4
_WANES_DB = 1.5
_HOST = torch.device("cpu")


class FaultyCrops:
    """Makes batches in which all but `faults.clean_share` of the crops have faults.

    Args:
        faults: Their chances.
        pipeline: The one that made the cached features.
        label: Suppression and muscle are planted only if it is BIS, of which it is known what it then shows.
        rows: In a crop.
        marked: Whether the model learns from the truth about the faults. Only then are there crops without EEG, and
            baselines. For those, the quietest stretch before each crop is put in front of it, and gets its faults.
        artefacts: Recorded ones, by family.
    """

    def __init__(
        self,
        faults: Faults,
        pipeline: FeaturePipeline,
        label: Label,
        rows: int,
        marked: bool,
        artefacts: Mapping[str, Sequence[Artefact]],
    ) -> None:
        if not label.has_states:
            faults = overruled(faults, suppression=0.0, muscle=0.0)
        self.faults = faults if marked else overruled(faults, no_eeg=0.0)
        self._pipeline = pipeline
        self._sfreq = pipeline.preprocessing.sfreq
        self._baseline_columns = BaselineColumns(pipeline.columns)
        has_baseline = marked and self._baseline_columns and pipeline.step_s == 1
        self._earlier = EarlierEeg(self._baseline_columns) if has_baseline else None
        self._cutter = CropCutter(pipeline, rows, round(label.ahead_s), FLOOR_S if has_baseline else 0)
        self._samples = (self._cutter.front_s + self._cutter.seconds) * self._sfreq
        hz = np.fft.rfftfreq(self._samples, 1 / self._sfreq)
        self._response = torch.from_numpy(pipeline.preprocessing.response(hz)).to(torch.complex64)
        self._recorded = recorded_for(artefacts, self._sfreq)

    def batches(
        self, draw: Callable[[int], list[Crop]], size: int, steps: int, device: torch.device
    ) -> Iterator[MarkedBatch]:
        """So many `steps` of `size` crops each. `draw` gives as many crops as it is asked for."""
        self._move_to(device)
        rng = np.random.default_rng(int(torch.randint(2**31, (), device="cpu")))

        def plan(count: int) -> Maker:
            return partial(self.faulty, draw(count), int(rng.integers(2**31)), device)

        # Rounded from step to step, so that the share holds in a small batch too.
        counts = np.diff(np.ceil((1 - self.faults.clean_share) * size * np.arange(steps + 1))).astype(int).tolist()
        part_size = max(1, at_once(_SAMPLES_AT_ONCE, device) // (self._cutter.channels * self._samples))
        for count, parts in zip(counts, from_stock(plan, counts, self.faults.reuse, part_size, device), strict=True):
            if count < size:
                parts.append(self._clean(draw(size - count), rng, device))
            yield self._partly_unstated(MarkedBatch.joined(parts))

    def _move_to(self, device: torch.device) -> None:
        self._response = self._response.to(device)
        self._pipeline = self._pipeline.to(device)
        self._recorded = {family: recorded.to(device) for family, recorded in self._recorded.items()}

    def _clean(self, crops: Sequence[Crop], rng: np.random.Generator, device: torch.device) -> MarkedBatch:
        batch = _unmarked(batch_of(crops), device)
        if self._earlier is None:
            return batch
        earlier = [self._earlier.of(crop, rng) for crop in crops]
        return batch._replace(baseline=_table([[one.floor_db, one.level_db, one.seconds] for one in earlier], device))

    @torch.no_grad()
    def faulty(self, crops: Sequence[Crop], seed: int, device: torch.device) -> MarkedBatch:
        """Give each of these `crops` its faults. They depend on the `seed` alone, so any thread may do this."""
        cutter = self._cutter
        rng = np.random.default_rng(seed)
        with draws.seeded(seed, _HOST):
            drawn = draw_families(self.faults, len(crops))
            on_host, eeg_uv, windows = cutter.cut(crops, drawn[:, FAMILIES.index("join")], rng)
            within = windows < cutter.windows
            ends_s = cutter.ends_s(windows.clamp(max=cutter.windows - 1))
            earlier = [self._earlier.of(crop, rng) for crop in crops] if self._earlier else []
            if earlier:
                front_uv, front_ends_s = cutter.cut_front([one.quietest for one in earlier])
                eeg_uv = torch.cat([front_uv, eeg_uv], -1)
            context = self._context(_light_until_s(on_host, ends_s), earlier, rng, device)
            faulty = with_faults_in_channels(sent(eeg_uv, device), drawn, context, seed + 1)

        ends_s = sent(ends_s, device)
        clean = _unmarked(on_host, device)._replace(families=sent(drawn, device))
        filtered_uv = draws.filtered(faulty.eeg_uv.flatten(0, 1), self._response)
        features = self._features(filtered_uv, cutter.front_s + ends_s, clean.features)
        present = clean.present & sent(within, device) & features.isfinite().all(-1)
        if earlier:
            quietest = self._features(filtered_uv, sent(front_ends_s, device), clean.features)
            clean = clean._replace(baseline=self._baseline(earlier, quietest.nan_to_num(), rng))

        suppressed_by_second = self._by_second(faulty.suppressed)
        arousal_by_second = self._by_second(faulty.arousal)
        no_eeg = self._newest_step(self._by_second(faulty.no_eeg), ends_s)
        labelled = clean.labelled & present & (no_eeg == 0)
        return clean._replace(
            features=features.nan_to_num() * present[..., None],
            target=self._moved_target(clean.target, arousal_by_second, suppressed_by_second, ends_s) * labelled,
            labelled=labelled,
            present=present,
            suppressed=self._newest_step(suppressed_by_second, ends_s),
            no_eeg=no_eeg,
            arousal=self._newest_step(arousal_by_second, ends_s),
        )

    def _context(
        self, light_until_s: Tensor, earlier: Sequence[Earlier], rng: np.random.Generator, device: torch.device
    ) -> Context:
        """The stretch in front has a crop's muscle or suppression only if that began before the monitor was started."""
        time_s = torch.arange(self._samples, device=device) / self._sfreq - self._cutter.front_s
        least_s, most_s = _PLANTED_SINCE_S
        since_s = least_s * (most_s / least_s) ** rng.random(len(light_until_s))
        running_s = np.array([one.seconds for one in earlier]) if earlier else 0
        reaches_back = sent(torch.from_numpy(running_s < since_s).float()[:, None], device)
        may_arouse = (time_s >= 0).maximum(reaches_back)
        may_suppress = may_arouse * (time_s.clamp(min=0) >= sent(light_until_s, device))
        amplifier = self._pipeline.preprocessing.amplifier or Amplifier()
        return Context(self._sfreq, amplifier, self._recorded, may_suppress, may_arouse)

    def _baseline(self, earlier: Sequence[Earlier], quietest: Tensor, rng: np.random.Generator) -> Tensor:
        """From the features of the `quietest` stretches with their faults. The usual level moves as theirs did."""
        fast_db, level_db = self._baseline_columns.levels_db(quietest)
        faulty = torch.cat([decibels(power_of(fast_db).mean(1)), level_db.mean(1)], -1)
        # A fault waxes and wanes too, so the least of half an hour lies a little under that of one stretch.
        rest = [[-rng.exponential(_WANES_DB), one.level_db - one.quietest_level_db, one.seconds] for one in earlier]
        return functional.pad(faulty, (0, 1)) + _table(rest, quietest.device)

    def _moved_target(
        self, target: Tensor, arousal_by_second: Tensor, suppressed_by_second: Tensor, ends_s: Tensor
    ) -> Tensor:
        """BIS under the planted muscle and suppression."""
        first_s = self._cutter.margin_s + self._pipeline.window_s - 1
        seconds = ends_s - 1 - first_s + self._cutter.ahead_s
        if self.faults.muscle:
            arousal = as_bis_trails(arousal_by_second[:, first_s:])
            target = bis_under_arousal(target, arousal.gather(1, seconds))
        if self.faults.suppression:
            ratio = ratio_percent(suppressed_by_second[:, first_s:])
            target = bis_under_suppression(target, ratio.gather(1, seconds))
        return target

    def _partly_unstated(self, batch: MarkedBatch) -> MarkedBatch:
        """Some crops lose the name of their amplifier, and all do whose amplifier was exchanged."""
        if self._pipeline.amplifier_doubt and not self._pipeline.preprocessing.guess_amplifier:
            share = torch.where(batch.families.any(-1), _STATED_WITH_FAULTS, _STATED_IF_CLEAN)
            stated = (torch.rand_like(share) < share) & ~batch.families[:, FAMILIES.index("amplifier")]
            batch.features[..., -1] = torch.where(stated[:, None], batch.features[..., -1], 1)
        return batch

    def _features(self, filtered_uv: Tensor, ends_s: Tensor, clean_features: Tensor) -> Tensor:
        """Of the windows that end at `ends_s`. The covariates and the amplifier's doubt are those of the clean crop."""
        pipeline, channels = self._pipeline, self._cutter.channels
        every = filtered_uv.unfold(-1, pipeline.window_s * self._sfreq, self._sfreq)
        rows = torch.arange(len(every), device=every.device).view(-1, channels, 1)
        features = pipeline.smoothed(
            in_chunks(pipeline, every[rows, ends_s[:, None] - pipeline.window_s]).flatten(0, 1)
        )
        features = features.unflatten(0, (-1, channels)).transpose(1, 2).flatten(2)
        start = len(pipeline.columns.covariates)
        others = clean_features[:, : features.shape[1]]
        return torch.cat([others[..., :start], features, others[..., start + features.shape[-1] :]], -1)

    def _by_second(self, marks: Tensor) -> Tensor:
        """Of the crop itself, and as the windows have them, after the filters' delay."""
        by_second = marks.roll(self._cutter.delay, -1).unflatten(-1, (-1, self._sfreq)).mean(-1)
        return by_second[:, self._cutter.front_s :]

    def _newest_step(self, by_second: Tensor, ends_s: Tensor) -> Tensor:
        step_s = min(self._pipeline.step_s, self._pipeline.window_s)
        return by_second.unfold(-1, step_s, 1).mean(-1).gather(1, ends_s - step_s)


def _light_until_s(batch: Batch, ends_s: Tensor) -> Tensor:
    """`(crops, 1)`: the time of the first label after the last light one. With none, it may be light throughout."""
    last_light_s = (ends_s * (batch.target > ANAESTHETISED_UP_TO)).amax(-1, keepdim=True)
    next_s = torch.where(batch.labelled & (ends_s > last_light_s), ends_s, math.inf).amin(-1, keepdim=True)
    return torch.where((last_light_s == 0) & next_s.isfinite(), 0, next_s)


def _unmarked(batch: Batch, device: torch.device) -> MarkedBatch:
    return MarkedBatch.of(Batch._make(sent(part, device) if isinstance(part, Tensor) else part for part in batch))


def _table(rows: Sequence[Sequence[float]], device: torch.device) -> Tensor:
    return sent(torch.from_numpy(np.array(rows, np.float32)), device)
