"""From a recording to its series of features: the one path that training and prediction share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor, nn

from doa_dl.errors import prefix_errors, require
from doa_dl.features.base import CHUNK_SAMPLES, Denoiser, Extractor, Smoother, at_once, in_chunks
from doa_dl.features.columns import Columns
from doa_dl.features.contract import check_behaviour, check_declarations
from doa_dl.features.smoothing import TrailingSmoother
from doa_dl.plugins.building import Kind, build, construct
from doa_dl.plugins.parts import code_sha256
from doa_dl.preprocess.clues import AmplifierGuess
from doa_dl.preprocess.conversion import Converter
from doa_dl.preprocess.filters import Preprocessing, preprocess, unfiltered
from doa_dl.preprocess.mismatch import Mismatch, mismatch_of, warn_of_mismatch
from doa_dl.preprocess.quality import STATUSES, UNFAMILIAR, WARM_UP, judge_windows, of_all_channels
from doa_dl.recordings.amplifier import Amplifier
from doa_dl.recordings.montage import each_channel
from doa_dl.recordings.recording import Recording
from doa_dl.settings.method import Method

_SAME_RATE = 0.97  # so that 125 Hz serves for 128: the low-pass takes what lies between them anyway


@dataclass(frozen=True)
class FeatureSeries:
    """One row for each window, timed at its end. `values` is NaN where `status` is a fault."""

    time_s: np.ndarray
    values: np.ndarray
    quality: np.ndarray
    status: np.ndarray  # places in STATUSES

    def stretches(self, reset_after_s: float) -> list[np.ndarray]:
        """The usable rows, split where none came for so long that memory of the past is out of date."""
        rows = np.flatnonzero((self.status == 0) | (self.status == WARM_UP))
        step_s = self.time_s[1] - self.time_s[0] if len(self.time_s) > 1 else 0
        breaks = 1 + np.flatnonzero((np.diff(rows) - 1) * step_s >= reset_after_s)
        return [rows[start:stop] for start, stop in pairwise([0, *breaks, len(rows)]) if stop > start]

    def behind(self, covariates: Sequence[float]) -> "FeatureSeries":
        """With these values in front of each row."""
        return replace(self, values=behind_covariates(self.values, covariates))


def behind_covariates(rows: np.ndarray, covariates: Sequence[float]) -> np.ndarray:
    return np.hstack([np.tile(np.array(covariates, np.float32), (len(rows), 1)), rows]) if covariates else rows


class _Windows(NamedTuple):
    """Of one channel, before any smoothing."""

    values: np.ndarray
    quality: np.ndarray
    status: np.ndarray
    doubt: np.ndarray


class FeaturePipeline(nn.Module):
    """Filters, windows, denoisers, extractors and smoothing, built from the `preprocess` and `features` settings."""

    def __init__(
        self,
        preprocess: Mapping[str, Any],
        window_s: int,
        step_s: int,
        min_quality: float,
        reset_after_s: float,
        extractors: Mapping[str, Mapping[str, Any] | None],
        smoothing: Mapping[str, Any] | None = None,
        denoisers: Mapping[str, Mapping[str, Any] | None] | None = None,
        warm_up_rows: int = 0,
        amplifier_doubt: bool = False,
        channels: Sequence[str] = (),
        covariates: Sequence[str] = (),
    ) -> None:
        super().__init__()
        for key, value in (("window_s", window_s), ("step_s", step_s)):
            require(
                isinstance(value, int) and 1 <= value <= 600,
                f"features.{key} must be a whole number of seconds from 1 to 600, got {value!r}",
            )
        require(0 < min_quality <= 1, f"features.min_quality must be above 0 and at most 1, got {min_quality!r}")
        require(reset_after_s > 0, f"features.reset_after_s must be above 0, got {reset_after_s!r}")
        require(isinstance(warm_up_rows, int) and warm_up_rows >= 0, "features.warm_up_rows must be a whole number")
        self.preprocessing = construct(Preprocessing, preprocess, "preprocess")
        self.window_s, self.step_s = window_s, step_s
        self.min_quality, self.reset_after_s, self.warm_up_rows = min_quality, reset_after_s, warm_up_rows
        self.denoisers = _parts(Denoiser, denoisers or {}, self.preprocessing.sfreq)
        self.extractors = _parts(Extractor, extractors, self.preprocessing.sfreq)
        require(self.extractors, "features.extractors is empty")
        for extractor in self.extractors:
            check_declarations(extractor)
        self._steps = nn.ModuleList([*self.denoisers, *self.extractors])  # so that `.to(device)` reaches them
        self.smoother = build(Smoother, smoothing) if smoothing else None
        self.unsmoothed_columns = [column for extractor in self.extractors for column in extractor.columns]
        features = self.smoother.columns(self.unsmoothed_columns) if self.smoother else self.unsmoothed_columns
        self.amplifier_doubt, self.columns = amplifier_doubt, Columns(features, channels, covariates, amplifier_doubt)
        require(len(set(self.columns)) == len(self.columns), "two of features.extractors give a column of one name")
        headlines = (column for extractor in self.extractors for column in extractor.headline_columns)
        self.headline_columns = [self.columns[place] for column in headlines for place in self.columns.places(column)]
        self.eval()

    @classmethod
    def of(cls, method: Method) -> "FeaturePipeline":
        inputs = {"channels": method.channels, "covariates": method.covariates}
        for key in inputs:
            require(key not in method.features, f"features has no setting {key}; did you mean data.{key}?")
        return construct(cls, {"preprocess": method.preprocess, **method.features, **inputs}, "features")

    @property
    def causal(self) -> bool:
        return self.smoother is None or self.smoother.causal

    def code_sha256(self) -> str:
        """A digest of all the code that shapes the features."""
        return code_sha256(type(part) for part in (self, *self._steps, *filter(None, [self.smoother])))

    def forward(self, windows: Tensor) -> Tensor:
        """Filtered windows `(windows, time)` to unsmoothed features `(windows, features)`."""
        for denoiser in self.denoisers:
            windows = _apply(denoiser, windows)
        return torch.cat([_apply(extractor, windows) for extractor in self.extractors], dim=-1)

    def smoothed(self, crops: Tensor) -> Tensor:
        """Unsmoothed features `(crops, rows, features)` to smoothed ones. Each crop starts afresh, as a stream does."""
        if isinstance(self.smoother, TrailingSmoother):
            return self.smoother.newest(self.smoother.histories(crops))
        return torch.stack([self.smoother(crop) for crop in crops]) if self.smoother else crops

    @property
    def lowest_sfreq(self) -> float:
        return 2 * max(extractor.highest_hz for extractor in self.extractors)

    @property
    def lowest_accepted_sfreq(self) -> float:
        fitted = self.preprocessing.sfreq * self.preprocessing.at_most_own_rate
        return max(self.lowest_sfreq, _SAME_RATE * fitted)

    def check_rate(self, sfreq: float) -> None:
        require(
            sfreq >= self.lowest_sfreq,
            f"its rate of {sfreq:g} Hz holds nothing above {sfreq / 2:g} Hz, but these features read up to "
            f"{self.lowest_sfreq / 2:g} Hz: they need a rate of at least {self.lowest_sfreq:g} Hz",
        )
        require(
            sfreq >= self.lowest_accepted_sfreq,
            f"its rate of {sfreq:g} Hz is under the model's {self.preprocessing.sfreq} Hz, and upsampling would change "
            f"these features: train with preprocess.sfreq={int(sfreq)}",
        )

    def check(self, sfreq: float, duration_s: float) -> None:
        self.check_rate(sfreq)
        require(
            duration_s >= self.window_s,
            f"lasts {duration_s:.4g} s, which is shorter than one window of {self.window_s} s",
        )

    @torch.no_grad()
    def extract(self, recording: Recording, device: torch.device | str = "cpu") -> FeatureSeries:
        """All columns but the covariates, from a recording that has the pipeline's channels in their order.

        A window is usable only if it is so in every channel. A one-channel pipeline that gets several takes each row
        from the first that is usable.
        """
        with prefix_errors(recording.source):
            self.check(recording.sfreq, recording.duration_s)
        self.to(device)
        self._check_plugins(device)
        channels = [self._windows(channel, device) for channel in each_channel(recording)]
        if self.columns.channel_count > 1:
            return self._series(channels)
        series, *spares = (self._series([channel]) for channel in channels)
        for spare in spares:
            rows = (series.status != 0) & (spare.status == 0)
            series.values[rows], series.quality[rows], series.status[rows] = spare.values[rows], spare.quality[rows], 0
        return series

    def _windows(self, recording: Recording, device: torch.device | str) -> _Windows:
        sfreq = self.preprocessing.sfreq
        eeg_uv, fault_shares, doubts, narrow = self._preprocess(recording)
        shares_by_window = sliding_window_view(fault_shares, self.window_s, axis=0)[:: self.step_s]
        quality, status = judge_windows(shares_by_window, self.min_quality)
        last_seconds = self.window_s - 1 + self.step_s * np.arange(len(quality))
        status[(status == 0) & narrow[last_seconds]] = UNFAMILIAR
        windows = torch.from_numpy(eeg_uv).unfold(0, self.window_s * sfreq, self.step_s * sfreq)[: len(quality)]
        values = in_chunks(lambda chunk: self(chunk.to(device)).cpu(), windows, at_once(CHUNK_SAMPLES, device)).numpy()
        # Only samples too large for float32 get here.
        status[(status == 0) & ~np.isfinite(values).all(axis=1)] = STATUSES.index("clipped")
        return _Windows(values, quality, status, doubts[last_seconds])

    def _series(self, channels: Sequence[_Windows]) -> FeatureSeries:
        quality, status, doubt = of_all_channels([(own.quality, own.status, own.doubt) for own in channels])
        time_s = self.window_s + self.step_s * np.arange(len(quality), dtype=np.float64)
        smoothed = np.full((len(time_s), len(self.columns) - len(self.columns.covariates)), np.nan, dtype=np.float32)
        series = FeatureSeries(time_s, smoothed, quality, status.astype(np.uint8))
        for rows in series.stretches(self.reset_after_s):
            parts = [own.values[rows] for own in channels]
            parts = [self.smoother(torch.from_numpy(part)).numpy() for part in parts] if self.smoother else parts
            parts += [doubt[rows]] * self.amplifier_doubt
            smoothed[rows] = np.column_stack(parts) if len(parts) > 1 else parts[0]
            series.status[rows[: self.warm_up_rows]] = WARM_UP
        return series

    def _check_plugins(self, device: torch.device | str) -> None:
        noise = torch.randn(3, self.window_s * self.preprocessing.sfreq, generator=torch.Generator().manual_seed(0))
        steps: list[Denoiser | Extractor] = [*self.denoisers, *self.extractors]
        for step in steps:
            if step.plugin_code:
                check_behaviour(step, (noise * torch.tensor([[10.0], [30.0], [3.0]])).to(device))

    def mismatch(self, amplifier: Amplifier | None, sfreq: float) -> Mismatch:
        """How a recording from this amplifier, at this rate, is converted."""
        settings = self.preprocessing
        return mismatch_of(amplifier, settings.amplifier, sfreq, self.lowest_sfreq / 2, settings.guess_amplifier)

    def warn_of_mismatch(self, amplifier: Amplifier | None) -> None:
        settings = self.preprocessing
        warn_of_mismatch(amplifier, settings.amplifier, self.lowest_sfreq / 2, settings.guess_amplifier)

    def amplifier_guess(self, xp: ModuleType = np) -> AmplifierGuess | None:
        settings = self.preprocessing
        if settings.amplifier is None or not settings.guess_amplifier:
            return None
        return AmplifierGuess(settings.amplifier, settings.working_sfreq, self.amplifier_doubt, xp)

    @property
    def doubt_without_amplifier(self) -> float:
        """The `AMPLIFIER_DOUBT` of every recording, if the model does not know its own amplifier."""
        return float(not self.preprocessing.guess_amplifier)

    def unfiltered(self, recording: Recording) -> np.ndarray:
        """The EEG to which training adds faults, `(channels, time)`."""
        return np.stack(
            [
                unfiltered(own.eeg_uv, own.sfreq, self.preprocessing, self._converter(own))
                for own in each_channel(recording)
            ]
        )

    def _converter(self, recording: Recording) -> Converter | None:
        settings, expected = self.preprocessing, self.preprocessing.amplifier
        if expected is None or recording.amplifier == expected:
            return None
        mismatch = self.mismatch(recording.amplifier, recording.sfreq)
        return Converter(expected, mismatch, settings.working_sfreq, self.amplifier_guess())

    def _preprocess(self, recording: Recording) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The filtered EEG, and each second's fault shares, `AMPLIFIER_DOUBT`, and whether it was cut off too low."""
        converter = self._converter(recording)
        eeg_uv, fault_shares = preprocess(recording.eeg_uv, recording.sfreq, self.preprocessing, converter)
        if converter is not None:
            return eeg_uv, fault_shares, *converter.verdicts()
        doubt = self.doubt_without_amplifier if self.preprocessing.amplifier is None else 0.0
        return eeg_uv, fault_shares, np.full(len(fault_shares), doubt), np.zeros(len(fault_shares), dtype=bool)


def _apply(step: Denoiser | Extractor, windows: Tensor) -> Tensor:
    # Windows overlap in memory, so a plugin that wrote into one would change its neighbours.
    return step(windows.clone()).to(windows.dtype) if step.plugin_code else step(windows)


def _parts(base: type[Kind], settings: Mapping[str, Mapping[str, Any] | None], sfreq: int) -> list[Kind]:
    """In the order of the settings. A part set to null is left out."""
    for name, arguments in settings.items():
        require(
            isinstance(arguments, Mapping | None),
            f"features.{base.part_kind}s.{name} must be its settings, {{}} or null, got {arguments!r}",
        )
    return [
        build(base, {"name": name, **arguments}, sfreq=sfreq)
        for name, arguments in settings.items()
        if arguments is not None
    ]
