"""The inputs of doa_net: the whole spectrum, and what the papers' nonlinear features add to it."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from doa_dl.errors import require
from doa_dl.features.base import TINY, Extractor
from doa_dl.features.bispectrum import synch_fast_slow
from doa_dl.features.entropy import permutation_entropy, sample_entropy
from doa_dl.features.spectrum import band, decibels, power_spectrum

_EDGES_HZ = (0.5, 1, 2, 3, 4, 5, 6, 7.5, 9, 10.5, 12, 13.5, 15, 17, 19, 21, 23, 25, 27.5, 30, 33, 36, 40, 43.5)
# Sums that BIS is known to use. A log of a sum is hard for a small network to build from logs of its parts.
_WIDE_HZ = [(0.5, 4), (4, 8), (8, 13), (11, 20), (20, 30), (30, 47), (40, 47), (0.5, 47)]
LEVEL = "level_db"


class BroadbandSpectrum(Extractor):
    """Band powers in dB against `level_db`, their mean. So a device's gain moves the level and no other band.

    Args:
        sfreq: The rate of the windows.
        highest_hz: Where the bands end.
        level_hz: The level is the mean of the bands within these limits. By default, of all.
        lowest_db: No band is further under the level than this, so that all steep filters look alike.
    """

    name = "broadband_spectrum"
    shares: Tensor  # of each bin in each band's mean

    def __init__(
        self,
        sfreq: float,
        highest_hz: float = 47.0,
        level_hz: Sequence[float] = (0, 47),
        lowest_db: float | None = None,
    ) -> None:
        super().__init__()
        require(41 <= highest_hz <= 47, f"broadband_spectrum.highest_hz must be from 41 to 47, got {highest_hz}")
        require(sfreq > 2 * highest_hz, f"these features need preprocess.sfreq above {2 * highest_hz:g}, got {sfreq}")
        self.sfreq, self.highest_hz = sfreq, float(highest_hz)
        self.narrow_hz = list(pairwise([*(edge_hz for edge_hz in _EDGES_HZ if edge_hz <= highest_hz - 1), highest_hz]))
        inside = [
            place for place, (low, high) in enumerate(self.narrow_hz) if level_hz[0] <= low < high <= level_hz[-1]
        ]
        require(inside, f"broadband_spectrum.level_hz must be [low, high] around at least one band, got {level_hz}")
        self.level_bands, self.lowest_db = slice(inside[0], inside[-1] + 1), lowest_db
        wide_hz = [(low, min(high, highest_hz)) for low, high in _WIDE_HZ]
        self.bands_hz = self.narrow_hz + [edges for edges in wide_hz if edges not in self.narrow_hz]
        self.columns = [*(f"power_{low:g}_{high:g}hz_db" for low, high in self.bands_hz), LEVEL]
        shares = torch.zeros(len(self.bands_hz), math.ceil(2 * highest_hz))
        for row, edges_hz in zip(shares, self.bands_hz, strict=True):
            band(row, edges_hz).fill_(1 / len(band(row, edges_hz)))
        self.register_buffer("shares", shares.T.contiguous(), persistent=False)

    @property
    def headline_columns(self) -> list[str]:
        return ["power_0.5_4hz_db", f"power_30_{self.highest_hz:g}hz_db"]

    def forward(self, eeg_uv: Tensor) -> Tensor:
        power = power_spectrum(eeg_uv, self.sfreq)
        bands_db = decibels(power[..., : len(self.shares)] @ self.shares.to(power))
        level_db = bands_db[..., self.level_bands].mean(-1, keepdim=True)
        relative_db = bands_db - level_db
        return torch.cat(
            [relative_db if self.lowest_db is None else relative_db.clamp(min=self.lowest_db), level_db], -1
        )


class WaveShape(Extractor):
    """Entropies, SynchFastSlow, and the kurtosis of the slope, which rises with spikes. None depends on gain."""

    name = "wave_shape"

    def __init__(self, sfreq: float, highest_hz: float = 47.0) -> None:
        """`highest_hz` says how much the filters pass. Under 47 Hz there is no SynchFastSlow, which reads up to it."""
        super().__init__()
        require(41 <= highest_hz <= 47, f"wave_shape.highest_hz must be from 41 to 47, got {highest_hz}")
        self.sfreq, self.highest_hz = sfreq, float(highest_hz)
        self.columns = [
            "permutation_entropy_3",
            "permutation_entropy_3_lag2",
            "sample_entropy",
            *["synch_fast_slow"] * (highest_hz == 47),
            "log_kurtosis",
        ]

    def forward(self, eeg_uv: Tensor) -> Tensor:
        squares = (eeg_uv[..., 1:] - eeg_uv[..., :-1]).square()
        relative = squares / squares.mean(-1, keepdim=True).clamp(min=TINY)
        features = [
            permutation_entropy(eeg_uv, 3, 1),
            permutation_entropy(eeg_uv, 3, 2),
            sample_entropy(eeg_uv),
            *([synch_fast_slow(eeg_uv, self.sfreq)] if "synch_fast_slow" in self.columns else []),
            relative.square().mean(-1).clamp(min=1).log(),
        ]
        return torch.stack(features, dim=-1)
