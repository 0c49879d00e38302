"""Signs by which a model judges its input, apart from reading it: suppression, and signals that are not EEG."""

import torch
from torch import Tensor

from doa_dl.errors import require
from doa_dl.features.base import TINY, Extractor, in_chunks
from doa_dl.features.legacy.levels import GAMMA_HZ, level_weights
from doa_dl.features.peaks import STRETCH_LAGS_S
from doa_dl.features.spectrum import band, decibels, power_spectrum

# Each is higher the less the signal is like EEG.
ODDITIES = ["mid_level_db", "slow_excess_db", "repetition", "slope_repetition", "spikiness"]
COLUMNS = [
    *(f"{kind}_level_{lag_s:g}s_ago_db" for kind in ("fast", "gamma") for lag_s in STRETCH_LAGS_S),
    "theta_level_db",
    *ODDITIES,
]
_WINDOW_S = 2
_TEMPLATE_S = 0.8
_SHORTEST_PERIOD_S = 0.3  # an alpha spindle is still like itself sooner than this


def repetition(x: Tensor, template: int, shortest: int) -> Tensor:
    """How exactly a signal repeats: the highest correlation of its last samples with any earlier run of them.

    Args:
        x: `(..., time)`.
        template: The length of a run, in samples.
        shortest: The least lag, in samples.

    Returns:
        `(...)`, which is 1 for a periodic signal and 0 for a constant one.
    """

    def highest(windows: Tensor) -> Tensor:
        runs = windows.unfold(-1, template, 1)
        runs = runs - runs.mean(-1, keepdim=True)
        units = runs / runs.square().sum(-1, keepdim=True).clamp(min=TINY).sqrt()
        return (units[..., :-shortest, :] * units[..., -1:, :]).sum(-1).amax(-1)

    return in_chunks(highest, x, elements=2**16)  # the runs take some fifty times the memory of their window


class Signs(Extractor):
    """The levels that `levels` defines for each stretch of the last 2 s, theta's, and `ODDITIES`."""

    name = "signs"
    highest_hz = float(GAMMA_HZ[1])
    weights: Tensor

    def __init__(self, sfreq: int) -> None:
        super().__init__()
        require(sfreq > 2 * self.highest_hz, f"signs need preprocess.sfreq above {2 * self.highest_hz:g}, got {sfreq}")
        self.sfreq, self.columns = sfreq, list(COLUMNS)
        self.register_buffer("weights", torch.from_numpy(level_weights(sfreq - 1, sfreq)).float())

    @property
    def headline_columns(self) -> list[str]:
        return []

    def forward(self, eeg_uv: Tensor) -> Tensor:
        require(eeg_uv.shape[-1] >= _WINDOW_S * self.sfreq, f"signs need features.window_s of at least {_WINDOW_S}")
        eeg_uv = eeg_uv[..., -_WINDOW_S * self.sfreq :]
        steps_uv = eeg_uv[..., 1:] - eeg_uv[..., :-1]
        starts = [round((_WINDOW_S - 1 - lag_s) * self.sfreq) for lag_s in STRETCH_LAGS_S]
        stretches = torch.stack([steps_uv[..., start : start + self.sfreq - 1] for start in starts], dim=-2)
        spectra = torch.view_as_real(torch.fft.rfft(stretches)).square().sum(-1)
        levels = spectra @ self.weights.to(spectra.dtype)

        power = power_spectrum(eeg_uv, self.sfreq)
        slow_db, mid_db = decibels(band(power, (0, 4)).mean(-1)), decibels(band(power, (5, 20))).mean(-1)
        periods = round(_TEMPLATE_S * self.sfreq), round(_SHORTEST_PERIOD_S * self.sfreq)
        squares = steps_uv.square()
        oddities = [
            mid_db,
            slow_db - mid_db,
            repetition(eeg_uv, *periods),
            repetition(steps_uv, *periods),
            (squares / squares.mean(-1, keepdim=True).clamp(min=TINY)).square().mean(-1).clamp(min=1).log(),
        ]
        theta = band(power, (4, 7)).mean(-1, keepdim=True)
        return torch.cat([decibels(torch.cat([*levels.unbind(-1), theta], -1)), torch.stack(oddities, -1)], dim=-1)
