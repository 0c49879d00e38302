"""Smoothing a series of features over time."""

import math
from collections.abc import Sequence

import numpy as np
import pywt
import torch
from torch import Tensor

from doa_dl.errors import require
from doa_dl.features.base import MAD_PER_SD, Smoother, median
from doa_dl.features.wavelets import find_wavelet


class TrailingSmoother(Smoother):
    """Each output row comes from the last `rows` inputs. Until there are that many, the first is repeated."""

    rows: int

    def newest(self, history: Tensor) -> Tensor:
        """`(..., features, rows)`, oldest first, to the newest smoothed row `(..., columns)`."""
        raise NotImplementedError

    def histories(self, series: Tensor) -> Tensor:
        """`(..., series, features)` to `(..., series, features, rows)`."""
        first = series[..., :1, :].expand(*series.shape[:-2], self.rows - 1, -1)
        return torch.cat([first, series], dim=-2).unfold(-2, self.rows, 1)

    def forward(self, series: Tensor) -> Tensor:
        return torch.cat([self.newest(chunk) for chunk in self.histories(series).split(1024)])


class TrailingMean(TrailingSmoother):
    """Makes long windows of short blocks, each of which is computed once."""

    name = "mean"

    def __init__(self, rows: int) -> None:
        super().__init__()
        require(isinstance(rows, int) and rows >= 1, f"smoothing needs a whole number of rows from 1, got {rows!r}")
        self.rows = rows

    def newest(self, history: Tensor) -> Tensor:
        return history.mean(-1)


class TrailingMedian(TrailingMean):
    """As the mean, but a burst of cautery in a few blocks leaves it where it was."""

    name = "median"

    def newest(self, history: Tensor) -> Tensor:
        return median(history)[..., 0]


class TrailingSummaries(TrailingSmoother):
    """The mean and the median of each feature over spans of the past, for models without memory."""

    name = "summaries"

    def __init__(self, spans: Sequence[Sequence[int]]) -> None:
        super().__init__()
        require(spans and all(0 <= near < far for near, far in spans), "smoothing needs spans [from, to] of rows back")
        self.spans, self.rows = spans, max(far for _, far in spans)

    def columns(self, features: list[str]) -> list[str]:
        kinds = ("mean", "median")
        return [f"{name}_{kind}_{near}_{far}" for near, far in self.spans for kind in kinds for name in features]

    def newest(self, history: Tensor) -> Tensor:
        parts = [history[..., self.rows - far : self.rows - near] for near, far in self.spans]
        return torch.cat([summary for part in parts for summary in (part.mean(-1), median(part)[..., 0])], dim=-1)


class TrailingWaveletThreshold(TrailingSmoother):
    """Soft-threshold the Haar details of the last `rows` values, and keep the newest value that results.

    The threshold is `strength` times the universal one, with the noise taken from the finest details of
    the same values. Haar needs no extension past the newest value, which any longer wavelet would invent.
    """

    name = "wavelet_threshold"

    def __init__(self, rows: int = 16, levels: int = 1, strength: float = 1.0) -> None:
        super().__init__()
        require(
            levels >= 1 and rows >= 4 and rows % 2 ** max(levels, 2) == 0,
            f"smoothing needs rows to be a multiple of 4 and of 2^levels, got rows={rows} and levels={levels}",
        )
        require(strength >= 0, f"smoothing needs a strength of at least 0, got {strength}")
        self.rows, self.levels, self.strength = rows, levels, strength

    def newest(self, history: Tensor) -> Tensor:
        approximation, details = history, []
        for _ in range(self.levels):
            earlier, later = approximation[..., 0::2], approximation[..., 1::2]
            approximation = (earlier + later) / math.sqrt(2)
            details.append((later - earlier) / math.sqrt(2))
        middle = self.rows // 4
        noise = details[0].abs().sort(-1).values[..., middle - 1 : middle + 1].mean(-1)
        threshold = self.strength * math.sqrt(2 * math.log(self.rows)) * noise / MAD_PER_SD
        value = approximation[..., -1]
        for level in reversed(details):
            detail = level[..., -1]
            value = (value + detail.sign() * (detail.abs() - threshold).clamp(min=0)) / math.sqrt(2)
        return value


class OfflineWaveletThreshold(Smoother):
    """The usual form, over a whole recording. It sees the future, so no monitor can run it."""

    name = "offline_wavelet_threshold"
    causal = False

    def __init__(self, wavelet: str = "db4", levels: int = 3) -> None:
        super().__init__()
        self.wavelet, self.levels = find_wavelet(wavelet), levels

    def forward(self, series: Tensor) -> Tensor:
        levels = min(self.levels, pywt.dwt_max_level(len(series), self.wavelet))
        if levels < 1:
            return series
        approximation, *details = pywt.wavedec(series.cpu().numpy(), self.wavelet, level=levels, axis=0)
        threshold = np.median(np.abs(details[-1]), axis=0) / MAD_PER_SD * math.sqrt(2 * math.log(len(series)))
        shrunk = [np.sign(detail) * (np.abs(detail) - threshold).clip(0) for detail in details]
        return series.new_tensor(pywt.waverec([approximation, *shrunk], self.wavelet, axis=0)[: len(series)])
