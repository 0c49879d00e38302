"""The filters that `preprocess` designs, as matrices on one second: ONNX has no recursive filter.

They work in float64, so that a graph and SciPy round to the same float32.
"""

import numpy as np
import torch
from scipy import signal
from torch import Tensor, nn

from doa_dl.preprocess.filters import OVERSAMPLING, Preprocessing
from doa_dl.preprocess.resample import Resampler

_LONGEST_PIECE = 50  # a matrix for a whole second would add 0.3 MB to the file for each filter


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
    """The IIR filters, then the FIR filter and decimation as a matrix on [state, samples]."""

    fir: Tensor
    places: Tensor

    def __init__(self, settings: Preprocessing) -> None:
        super().__init__()
        sections, taps = settings.iir_sections(), settings.fir_taps()
        self.iir_size, self.fir_size = 2 * len(sections), len(taps) - 1
        self.iir = PieceFilter(sections, settings.working_sfreq)
        # One small matrix serves each piece of the second.
        piece = OVERSAMPLING * max(size for size in range(1, _LONGEST_PIECE // 2 + 1) if settings.sfreq % size == 0)
        responses = signal.lfilter(taps, 1.0, np.eye(self.fir_size + piece))[:, self.fir_size :: OVERSAMPLING]
        self.register_buffer("fir", torch.from_numpy(responses.copy()))
        self.register_buffer(
            "places", torch.arange(0, settings.working_sfreq, piece)[:, None] + torch.arange(len(responses))
        )

    def forward(self, second: Tensor, iir_state: Tensor, fir_state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        filtered, iir_state = self.iir(second, iir_state)
        samples = torch.cat([fir_state, filtered])
        return (samples[self.places] @ self.fir).flatten(), iir_state, samples[-self.fir_size :]


class PieceFilter(nn.Module):
    """An IIR filter as one small matrix, applied to each piece of a second in turn."""

    matrix: Tensor

    def __init__(self, sections: np.ndarray, sfreq: int) -> None:
        super().__init__()
        self.piece = max(size for size in range(1, _LONGEST_PIECE + 1) if sfreq % size == 0)
        self.piece = self.piece if self.piece > _LONGEST_PIECE / 5 else sfreq
        self.state_size = 2 * len(sections)
        self.register_buffer("matrix", iir_matrix(sections, self.piece))

    def forward(self, second: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        outputs = []
        for piece in second.split(self.piece):
            state, output = (torch.cat([state, piece])[None] @ self.matrix)[0].split([self.state_size, self.piece])
            outputs.append(output)
        return torch.cat(outputs), state
