"""Coarse spectra that a few spoilt moments, or a few spoilt frequencies, leave alone.

A heartbeat or a spike spoils a few moments of a window, and a tone a few frequencies. The others still show the EEG,
which the mean of a band would hide.
"""

import numpy as np
import torch
from scipy import signal
from torch import Tensor

from doa_dl.errors import require
from doa_dl.features.base import TINY, Extractor, median
from doa_dl.features.spectrum import band, decibels, power_spectrum

_MOMENTS_PER_S = 4
_MOMENT_HZ = (6, 11, 16, 21, 26, 31, 36, 40)  # a moment resolves about 6 Hz
_SLOWER, _FASTER = slice(0, 3), slice(3, None)  # of those
_MEDIAN_BANDS_HZ = ((4, 13), (11, 20), (18, 27), (25, 34), (33, 43))
_RANGE_DB = 36.0


class RobustSpectrum(Extractor):
    """All columns are ratios in dB, so none depends on gain. A moment is a quarter of a second.

    - `quiet`: the spectrum of the slope, in which a moment counts less the more its power above 14 Hz stands out.
    - `median`: the median over frequency in each of five bands.
    - `quiet_level`, `median_level`: the slower part of each, which the others are stated against, against the mean.
    - `least`, `typical`, `most`: the power of a moment against the mean, under 20 Hz and above.
    - `quarter`: the power under 20 Hz of each moment of the newest second, against the mean.
    """

    name = "robust_spectrum"
    highest_hz = 43.0
    waves: Tensor

    def __init__(self, sfreq: int) -> None:
        super().__init__(sfreq)
        require(sfreq > 2 * self.highest_hz, f"robust_spectrum needs preprocess.sfreq above 86, got {sfreq}")
        self.moment = sfreq // _MOMENTS_PER_S
        turns = np.array(_MOMENT_HZ)[:, None] * np.arange(self.moment) / sfreq
        waves = signal.windows.hann(self.moment + 2)[1:-1] * np.exp(2j * np.pi * turns)
        self.register_buffer("waves", torch.from_numpy(np.vstack([waves.real, waves.imag])).float())
        self.columns = [
            *(f"quiet_{hz}hz_db" for hz in _MOMENT_HZ),
            "quiet_level_db",
            *(f"median_{low}_{high}hz_db" for low, high in _MEDIAN_BANDS_HZ),
            "median_level_db",
            *(f"{kind}_{part}_db" for kind in ("least", "typical", "most") for part in ("slower", "faster")),
            *(f"quarter_{number + 1}_db" for number in range(_MOMENTS_PER_S)),
        ]

    @property
    def headline_columns(self) -> list[str]:
        return []

    def forward(self, eeg_uv: Tensor) -> Tensor:
        require(eeg_uv.shape[-1] >= 2 * self.sfreq, "robust_spectrum needs features.window_s of at least 2")
        windows = eeg_uv.reshape(-1, eeg_uv.shape[-1])
        # On the steps between samples, or slow waves would leak into every band of so short a moment.
        steps_uv, hop = windows[:, 1:] - windows[:, :-1], self.moment // 2
        moments = steps_uv[:, (steps_uv.shape[-1] - self.moment) % hop :].unfold(-1, self.moment, hop)
        parts = (self.waves.to(moments) @ moments.reshape(-1, self.moment).T).square()
        powers = parts.reshape(2, len(_MOMENT_HZ), *moments.shape[:2]).sum(0)  # (frequencies, windows, moments)

        fast = powers[2:].sum(0)
        weights = 1 / (1 + (fast / (2 * median(fast)).clamp(min=TINY)).clamp(max=1e3).square().square())
        quiet = (powers * weights).sum(-1) / weights.sum(-1)
        quiet_level = quiet[_SLOWER].mean(0, keepdim=True)
        halves = torch.stack([powers[_SLOWER].mean(0), powers[_FASTER].mean(0)])
        means = halves.mean(-1, keepdim=True)
        halves_db = _ratio_db(halves, means)

        spectrum = power_spectrum(windows, self.sfreq)
        medians = torch.cat([median(band(spectrum, edges_hz)) for edges_hz in _MEDIAN_BANDS_HZ], dim=-1).T
        median_level = (medians[:1] * medians[1:2]).sqrt()
        columns = [
            _ratio_db(quiet, quiet_level),
            _ratio_db(quiet_level, means[:1, :, 0]),
            _ratio_db(medians, median_level),
            _ratio_db(median_level, band(spectrum, (4, 20)).mean(-1)),
            halves_db.amin(-1),
            halves_db.mean(-1),
            halves_db.amax(-1),
            halves_db[0, :, 1 - 2 * _MOMENTS_PER_S :: 2].T,
        ]
        return torch.cat(columns).T.reshape(*eeg_uv.shape[:-1], len(self.columns))


def _ratio_db(power: Tensor, other: Tensor) -> Tensor:
    return (decibels(power) - decibels(other)).clamp(-_RANGE_DB, _RANGE_DB)
