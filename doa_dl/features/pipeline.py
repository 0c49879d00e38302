"""From a recording to its series of features: the one path that training and prediction share."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from doa_dl.errors import require
from doa_dl.features.base import CHUNK_SAMPLES, Denoiser, Extractor, Smoother, at_once, in_chunks
from doa_dl.features.columns import Columns
from doa_dl.features.contract import check_behaviour, check_declarations
from doa_dl.features.smoothing import TrailingSmoother
from doa_dl.plugins.building import Kind, build, construct
from doa_dl.plugins.parts import code_sha256
from doa_dl.preprocess.series import FeatureSeries
from doa_dl.preprocess.windowing import Windowing
from doa_dl.recordings.recording import Recording
from doa_dl.settings.method import Method


class FeaturePipeline(nn.Module, Windowing):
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
        nn.Module.__init__(self)
        Windowing.__init__(
            self, preprocess, window_s, step_s, min_quality, reset_after_s, warm_up_rows, amplifier_doubt
        )
        self.denoisers = _parts(Denoiser, denoisers or {}, self.preprocessing.sfreq)
        self.extractors = _parts(Extractor, extractors, self.preprocessing.sfreq)
        require(self.extractors, "features.extractors is empty")
        for extractor in self.extractors:
            check_declarations(extractor)
        self.lowest_sfreq = 2 * max(extractor.highest_hz for extractor in self.extractors)
        self._steps = nn.ModuleList([*self.denoisers, *self.extractors])  # so that `.to(device)` reaches them
        self.smoother = build(Smoother, smoothing) if smoothing else None
        self.unsmoothed_columns = [column for extractor in self.extractors for column in extractor.columns]
        features = self.smoother.columns(self.unsmoothed_columns) if self.smoother else self.unsmoothed_columns
        self.features_per_channel = len(features)
        self.columns = Columns(features, channels, covariates, amplifier_doubt)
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

    @torch.no_grad()
    def extract(self, recording: Recording, device: torch.device | str = "cpu") -> FeatureSeries:
        """All columns but the covariates, from a recording that has the pipeline's channels in their order.

        A window is usable only if it is so in every channel. A one-channel pipeline that gets several takes each row
        from the first that is usable.
        """
        self.to(device)
        self._check_plugins(device)

        def features_of(eeg_uv: np.ndarray, count: int) -> np.ndarray:
            sfreq = self.preprocessing.sfreq
            windows = torch.from_numpy(eeg_uv).unfold(0, self.window_s * sfreq, self.step_s * sfreq)[:count]
            return in_chunks(
                lambda chunk: self(chunk.to(device)).cpu(), windows, at_once(CHUNK_SAMPLES, device)
            ).numpy()

        return self.series_of(recording, features_of, self.columns.channel_count > 1)

    def _smoothed_rows(self, rows: np.ndarray) -> np.ndarray:
        return self.smoother(torch.from_numpy(rows)).numpy() if self.smoother else rows

    def _check_plugins(self, device: torch.device | str) -> None:
        noise = torch.randn(3, self.window_s * self.preprocessing.sfreq, generator=torch.Generator().manual_seed(0))
        steps: list[Denoiser | Extractor] = [*self.denoisers, *self.extractors]
        for step in steps:
            if step.plugin_code:
                check_behaviour(step, (noise * torch.tensor([[10.0], [30.0], [3.0]])).to(device))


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
