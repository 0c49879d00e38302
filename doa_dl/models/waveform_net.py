"""waveform_net: a learnt filter bank on each window, and weighted averages of the windows before."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from doa_dl.data.batches import Batch
from doa_dl.errors import require
from doa_dl.models.gradient import without_padding
from doa_dl.models.inference import State
from doa_dl.models.trends import LEAST_WEIGHT, cold_start_weights, lag_weights, trend_loss
from doa_dl.models.waveform import WaveformModel

_LEAST_POWER = 1e-6
_TAP_SCALE = 0.02  # taps are far smaller than other weights, and must move that much slower
_SHORT_BANDS, _SHORT_TAPS, _SHORT_HOP = 6, 15, 4
_FEWEST_SAMPLES = 64


class FilterBank(nn.Module):
    """Pairs of FIR filters whose squares add up to a power. They start as band-passes, and every tap is learnt."""

    def __init__(self, bands: int, taps: int, hop: int) -> None:
        super().__init__()
        self.hop, self.bands = hop, bands
        edges = 0.005 + 0.44 * torch.linspace(0, 1, bands + 1) ** 1.5  # in cycles a sample
        centres, widths = (edges[1:] + edges[:-1])[:, None] / 2, edges.diff()[:, None]
        offsets = torch.arange(taps) - (taps - 1) / 2
        envelopes = torch.hann_window(taps, periodic=False) * (-((2 * offsets * widths) ** 2)).exp()
        pairs = torch.cat([envelopes * wave(2 * math.pi * centres * offsets) for wave in (torch.cos, torch.sin)])
        self.taps = nn.Parameter(functional.normalize(pairs, dim=1).T.contiguous() / _TAP_SCALE)

    def forward(self, windows: Tensor) -> Tensor:
        """`(..., samples)` to `(..., frames, bands)`."""
        squares = (windows.unfold(-1, len(self.taps), self.hop) @ (_TAP_SCALE * self.taps)).square()
        return squares[..., : self.bands] + squares[..., self.bands :]


def _log_mean(powers: Tensor, least: float = _LEAST_POWER) -> Tensor:
    return powers.mean(-2).clamp(min=least).log()


class WaveformNet(WaveformModel):
    """A causal network on the filtered EEG, with no hand-made feature.

    Long filters give each window's spectrum, and short ones how its power bunches in time. An encoder turns those
    into a code and a trust. The head reads trust-weighted averages of the codes around several lags.

    Args:
        bands: Pairs of long filters, each of half a window.
        hidden_size: Of the encoder and of the head.
        code_size: Numbers that stand for each window.
        lag_rows: How many windows ago each average is centred.
        memory_rows: Beyond which nothing is remembered.
        gain_db: Each training crop gets a random gain within ± this.
        noise_sd: Added in training to the standardised outputs of the filters.
        trend_weight: Of the loss on the error less its mean over the crop.
        **shared: The arguments of `GradientModel`.

    Example:
        >>> from doa_dl.data import EegDataModule
        >>> from doa_dl.models import WaveformNet
        >>> from doa_dl.recordings import simulate_patient
        >>> recordings = {"p0": simulate_patient(seed=0, minutes=5).recording}
        >>> data = EegDataModule.from_recordings(recordings, overrides=["experiment=waveform_net"])
        >>> WaveformNet.for_data(data).input_size
        200
    """

    name = "waveform_net"
    lag_weights: Tensor

    def __init__(
        self,
        bands: int = 32,
        hidden_size: int = 64,
        code_size: int = 16,
        lag_rows: Sequence[float] = (1, 6, 11, 16, 23, 33, 48),
        memory_rows: int = 60,
        gain_db: float = 6.0,
        noise_sd: float = 0.2,
        trend_weight: float = 2.0,
        **shared: Any,
    ) -> None:
        super().__init__(**shared)
        require(self.input_size >= _FEWEST_SAMPLES, f"model=waveform_net needs windows of {_FEWEST_SAMPLES} samples")
        require(min(bands, hidden_size, code_size) >= 1, "model.bands, hidden_size and code_size must be at least 1")
        require(
            lag_rows and 0 <= min(lag_rows) <= max(lag_rows) < memory_rows, "model.lag_rows must lie within memory_rows"
        )
        require(min(gain_db, noise_sd, trend_weight) >= 0, "model.gain_db, noise_sd and trend_weight must be from 0")
        self.memory_rows, self.code_size = memory_rows, code_size
        self.gain_db, self.noise_sd, self.trend_weight = gain_db, noise_sd, trend_weight
        slopes = self.input_size - 1
        self.long_filters = FilterBank(bands, slopes // 2, slopes // 10)
        self.short_filters = FilterBank(_SHORT_BANDS, _SHORT_TAPS, _SHORT_HOP)
        inputs = bands + 2 * _SHORT_BANDS + 1
        self.standardise = nn.BatchNorm1d(inputs, affine=False)
        self.encoder = nn.Sequential(nn.Linear(inputs, hidden_size), nn.ReLU(), nn.Linear(hidden_size, 1 + code_size))
        self.head = nn.Sequential(
            nn.Linear(len(lag_rows) * (1 + code_size), hidden_size), nn.SiLU(), nn.Linear(hidden_size, 1)
        )
        self.register_buffer("lag_weights", lag_weights(lag_rows, memory_rows, 1.25).flip(0))  # oldest first

    def initial_state(self, batch_size: int) -> State:
        """The trust and the weighted code of the last windows."""
        return (self.label_mean.new_zeros(batch_size, self.memory_rows - 1, 1 + self.code_size),)

    def estimate(self, scaled: Tensor, state: State) -> tuple[Tensor, State]:
        codes = torch.cat([state[0], self._encode(scaled).to(state[0].dtype)], dim=1)
        pooled = codes.unfold(1, self.memory_rows, 1) @ self.lag_weights  # (batch, rows, 1 + code_size, lags)
        trust = pooled[..., :1, :]
        means = torch.cat([trust, pooled[..., 1:, :] / (trust + LEAST_WEIGHT)], dim=-2)
        return self.head(means.flatten(-2)), (codes[:, scaled.shape[1] :],)

    def _encode(self, scaled: Tensor) -> Tensor:
        slopes = scaled[..., 1:] - scaled[..., :-1]  # nearly white, so that slow waves cannot leak into every filter
        spectrum, powers = _log_mean(self.long_filters(slopes)), self.short_filters(slopes)
        level, broad = spectrum.mean(-1, keepdim=True), _log_mean(powers)
        bunching = _log_mean(powers.square(), _LEAST_POWER**2) - 2 * broad
        inputs = torch.cat([spectrum - level, broad - level, bunching, level], dim=-1)
        inputs = self.standardise(inputs.flatten(0, 1)).reshape(inputs.shape).clamp(-6, 6)
        if self.training:
            inputs = inputs + self.noise_sd * torch.randn_like(inputs)
        encoded = self.encoder(inputs)
        trust = (2 * encoded[..., :1] + 1).sigmoid()
        return torch.cat([trust, trust * encoded[..., 1:]], dim=-1)

    def stage_loss(self, batch: Batch) -> Tensor:
        crops, rows, _ = batch.features.shape
        gain = 10 ** (self.gain_db / 20 * (2 * torch.rand(crops, 1, 1, device=self.device) - 1))
        errors = (self(self.amplified(without_padding(batch), gain))[0][..., 0] - batch.target) / self.label_sd
        weights = self.weigh_states(batch.labelled, batch.target) * cold_start_weights(
            torch.arange(rows, device=self.device), self.memory_rows / 2
        )
        return trend_loss(errors, weights, self.penalty, self.trend_weight)
