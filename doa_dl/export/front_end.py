"""`preprocess`, restated as tensor ops on one block. In float64, so that both round to the same float32."""

import numpy as np
import torch
from scipy import signal
from torch import Tensor, nn

from doa_dl.preprocess import quality
from doa_dl.preprocess.filters import OVERSAMPLING, Preprocessing
from doa_dl.preprocess.resample import Resampler


def fault_shares(seconds: Tensor) -> Tensor:
    """`(seconds, samples)` of raw EEG to `(seconds, 3)`, as `quality.QualityMeter` gives."""
    present = seconds.isfinite()
    count = present.double().sum(-1, keepdim=True)
    mean_uv = torch.where(present, seconds, 0.0).sum(-1, keepdim=True) / count.clamp(min=1)
    filled = torch.where(present, seconds, mean_uv)
    flat = (filled - mean_uv).square().sum(-1, keepdim=True) / count.clamp(min=1) < quality.FLAT_SD_UV**2
    highest, lowest = filled.amax(-1, keepdim=True), filled.amin(-1, keepdim=True)
    pinned = torch.cat([(seconds == extreme).double().sum(-1, keepdim=True) for extreme in (highest, lowest)], -1)
    clipped = torch.where(pinned >= quality.CLIPPED_SAMPLES, pinned, 0.0).sum(-1, keepdim=True)
    clipped = torch.where((highest - lowest >= quality.CLIPPED_SPAN_UV) & ~flat, clipped, 0.0)
    size = seconds.shape[-1]
    return torch.cat([size - count, torch.where(flat, count, 0.0), clipped], dim=-1) / size


def judge_window(shares: Tensor, min_quality: Tensor) -> tuple[Tensor, Tensor]:
    """`(window_s, 3)` to the quality and status of `quality.judge_windows`."""
    overall, newest = shares.mean(0), shares[-1]
    millionths = ((1 - overall.sum()) * 1e6).round().clamp(0, 1e6)
    usable = (millionths / 1e6 >= min_quality) & (1 - newest.sum() >= quality.MIN_NEWEST_QUALITY)
    return millionths / 1e6, torch.where(usable, 0, 1 + (overall + newest).argmax())


def fill_gaps(eeg_uv: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
    """`GapFiller`. Its memory is whether any sample has come yet, the first one, and the last."""
    present = eeg_uv.isfinite()
    samples = torch.where(present, eeg_uv, 0.0)
    seen = present.double().cumsum(0)
    origin_uv = torch.where(memory[0] > 0, memory[1], torch.where(present & (seen == 1), samples, 0.0).sum())
    values, known = torch.cat([memory[2:], samples - origin_uv]), torch.cat([seen.new_ones(1), present.double()])
    reach = 1
    while reach < len(values):  # each round carries the last known value twice as far
        values = torch.where(known > 0, values, torch.cat([values[:reach], values[:-reach]]))
        known = known + torch.cat([known[:reach], known[:-reach]])
        reach *= 2
    return values[1:], torch.stack([(memory[0] + seen[-1]).clamp(max=1), origin_uv, values[-1]])


class BlockResampler(nn.Module):
    """`Resampler` for a whole rate, at which every second has the same pattern of phases."""

    places: Tensor
    kernels: Tensor

    def __init__(self, sfreq: int, target_sfreq: int) -> None:
        super().__init__()
        newest, kernels = Resampler(sfreq, target_sfreq).plan(0, target_sfreq)
        self.history = kernels.shape[1] - 1
        self.register_buffer("places", torch.from_numpy(newest[:, None] + np.arange(self.history + 1)))
        self.register_buffer("kernels", torch.from_numpy(kernels))

    def forward(self, second: Tensor, history: Tensor) -> tuple[Tensor, Tensor]:
        samples = torch.cat([history, second])
        return (samples[self.places] * self.kernels).sum(-1), samples[-self.history :]


def iir_matrix(sections: np.ndarray, size: int) -> Tensor:
    """From [state, `size` samples] to [next state, filtered samples]."""
    # The filter is linear, so its answer to each unit vector is a row of the matrix.
    state_size = 2 * len(sections)
    units = np.eye(state_size + size)
    states = units[:, :state_size].reshape(len(units), -1, 2).transpose(1, 0, 2)
    outputs, states = signal.sosfilt(sections, units[:, state_size:], zi=states)
    return torch.from_numpy(np.hstack([states.transpose(1, 0, 2).reshape(len(units), -1), outputs]))


class BlockFilter(nn.Module):
    """The IIR filters as one matrix on [state, samples], then the FIR filter and decimation as another."""

    iir: Tensor
    fir: Tensor

    def __init__(self, settings: Preprocessing) -> None:
        super().__init__()
        sections, taps, size = settings.iir_sections(), settings.fir_taps(), settings.working_sfreq
        self.iir_size, self.fir_size = 2 * len(sections), len(taps) - 1
        self.register_buffer("iir", iir_matrix(sections, size))
        responses = signal.lfilter(taps, 1.0, np.eye(self.fir_size + size))[:, self.fir_size :: OVERSAMPLING]
        self.register_buffer("fir", torch.from_numpy(responses.copy()))

    def forward(self, second: Tensor, iir_state: Tensor, fir_state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        result = (torch.cat([iir_state, second])[None] @ self.iir)[0]
        samples = torch.cat([fir_state, result[self.iir_size :]])
        return (samples[None] @ self.fir)[0], result[: self.iir_size], samples[-self.fir_size :]
