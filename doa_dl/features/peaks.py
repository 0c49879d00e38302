"""The peak of each stretch of 1 s in a window."""

from collections.abc import Sequence

import torch
from torch import Tensor

from doa_dl.errors import require
from doa_dl.features.base import Extractor

STRETCHES_PER_S = 4
# Every stretch within a window of 2 s, oldest first. The first is also the last of the window before.
STRETCH_LAGS_S = tuple(place / STRETCHES_PER_S for place in range(STRETCHES_PER_S, -1, -1))


def detrended_peak(x: Tensor) -> Tensor:
    """The largest distance from the least-squares line: `(..., time)` to `(...)`."""
    ramp = torch.arange(x.shape[-1], dtype=x.dtype, device=x.device) - (x.shape[-1] - 1) / 2
    slope = (x * ramp).sum(-1, keepdim=True) / ramp.square().sum()
    return (x - x.mean(-1, keepdim=True) - slope * ramp).abs().amax(-1)


def peak_column(lag_s: float) -> str:
    return f"detrended_peak_{lag_s:g}s_ago_uv" if lag_s else "detrended_peak_uv"


class DetrendedPeaks(Extractor):
    """The detrended peak of each 1 s stretch that ends `lags_s` before the window does."""

    name = "detrended_peaks"
    highest_hz = 0.0

    def __init__(self, sfreq: float, lags_s: Sequence[float] = STRETCH_LAGS_S) -> None:
        super().__init__()
        require(lags_s and min(lags_s) >= 0, f"detrended_peaks.lags_s must list lags from 0, got {lags_s}")
        self.second, self.lags = round(sfreq), [round(lag_s * sfreq) for lag_s in lags_s]
        self.columns = [peak_column(lag_s) for lag_s in lags_s]

    @property
    def headline_columns(self) -> list[str]:
        return []

    def forward(self, eeg_uv: Tensor) -> Tensor:
        newest = eeg_uv.shape[-1] - self.second
        require(max(self.lags) <= newest, "detrended_peaks.lags_s reaches back further than features.window_s")
        return detrended_peak(torch.stack([eeg_uv[..., newest - lag :][..., : self.second] for lag in self.lags], -2))
