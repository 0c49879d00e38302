"""What every feature, and every smoother of features, provides."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from doa_dl.errors import require
from doa_dl.plugins.parts import Part

CHUNK_SAMPLES = 2**18
_GPU_FACTOR = 16
MAD_PER_SD = 0.6745
TINY = 1e-12  # always a clamp, never an added term: the ONNX optimiser deletes `x + tiny`


class Denoiser(nn.Module, Part):
    """Base of a step that cleans each window of filtered EEG, before the features are taken.

    A subclass implements `forward`, from windows `(windows, time)` in µV to as many of the same size. It must treat
    each window by itself, or it would see the future. `+features.denoisers.NAME={...}` adds it to a run, and gives
    its other arguments.

    Args:
        sfreq: The rate of the windows in Hz, kept as `self.sfreq`. A subclass gets it if it takes it.

    Attributes:
        name: What settings and checkpoints call it.
        exportable: False if it has no ONNX form.

    Example:
        >>> import torch
        >>> from doa_dl.features import Denoiser
        >>> class Limit(Denoiser):
        ...     name = "limit"
        ...     def forward(self, windows):
        ...         return windows.clamp(-100, 100)
        >>> Limit(sfreq=100)(torch.tensor([[5.0, 400.0]]))
        tensor([[  5., 100.]])
    """

    part_kind = "denoiser"
    exportable: ClassVar[bool] = True

    def __init__(self, sfreq: float | None = None) -> None:
        super().__init__()
        if sfreq is not None:
            self.sfreq = sfreq


class Extractor(nn.Module, Part):
    """Base of a feature.

    A subclass implements `forward`, from windows `(..., time)` of filtered EEG in µV to `(..., len(columns))`. It must
    treat each window by itself, or it would see the future. `+features.extractors.NAME={...}` adds it to a run, and
    gives its other arguments. Guard a logarithm with a clamp: the ONNX optimiser deletes `x + 1e-9`.

    Args:
        sfreq: The rate of the windows in Hz, kept as `self.sfreq`. A subclass gets it if it takes it.

    Attributes:
        name: What settings and checkpoints call it.
        columns: The name of each value that it gives, best with its unit.
        highest_hz: The highest frequency that it reads. A recording at less than twice this rate is refused.
        exportable: False if it has no ONNX form.

    Example:
        >>> import torch
        >>> from doa_dl.features import Extractor
        >>> class Span(Extractor):
        ...     name, columns, highest_hz = "span", ["span_uv"], 30.0
        ...     def forward(self, eeg_uv):
        ...         return eeg_uv.amax(-1, keepdim=True) - eeg_uv.amin(-1, keepdim=True)
        >>> Span(sfreq=100)(torch.tensor([[-5.0, 0.0, 20.0]]))
        tensor([[25.]])
    """

    part_kind = "extractor"
    exportable: ClassVar[bool] = True
    columns: list[str]
    highest_hz: float

    def __init__(self, sfreq: float | None = None) -> None:
        super().__init__()
        if sfreq is not None:
            self.sfreq = sfreq

    @property
    def headline_columns(self) -> list[str]:
        """The columns that a summary shows beside the model."""
        return self.columns


class Smoother(nn.Module, Part):
    """Maps a feature series `(rows, features)` to one with as many rows."""

    part_kind = "smoother"
    causal: ClassVar[bool] = True

    def columns(self, features: list[str]) -> list[str]:
        return features


def as_windows(x: Tensor | np.ndarray, shortest: int) -> Tensor:
    """`x` as a float32 or float64 tensor whose last axis has at least `shortest` samples."""
    x = torch.from_numpy(np.array(x)) if not isinstance(x, Tensor) else x
    require(
        x.ndim and x.shape[-1] >= shortest,
        f"x needs at least {shortest} samples on its last axis, got shape {tuple(x.shape)}",
    )
    return x if x.dtype in (torch.float32, torch.float64) else x.float()


def at_once(elements: int, device: torch.device | str) -> int:
    """The size of a batch on this device, if it is `elements` on the CPU. A GPU idles on what fits a CPU's cache."""
    return elements if torch.device(device).type == "cpu" else _GPU_FACTOR * elements


def in_chunks(function: Callable[[Tensor], Tensor], x: Tensor, elements: int = CHUNK_SAMPLES) -> Tensor:
    """Apply a function of `(windows, time)` to `(..., time)`, about `elements` samples at a time on a CPU."""
    rows = x.reshape(-1, x.shape[-1])
    if not len(rows):  # FFT libraries refuse an empty batch
        result = function(rows.new_zeros(1, x.shape[-1]))[:0]
    else:
        result = torch.cat(
            [function(chunk) for chunk in rows.split(max(1, at_once(elements, x.device) // x.shape[-1]))]
        )
    return result.reshape((*x.shape[:-1], *result.shape[1:]))


def has_cpu_kernel(x: Tensor) -> bool:
    """Whether `x` holds real data that a numba kernel can read. Not so while a graph is being traced."""
    return type(x) is Tensor and x.device.type == "cpu" and not (x.requires_grad or torch.compiler.is_compiling())


def median(x: Tensor) -> Tensor:
    """The lower median of the last axis, kept with length 1. ONNX has no median, but it has a top-k."""
    if has_cpu_kernel(x) and x.dtype in (torch.float32, torch.float64):
        ordered = np.sort(x.numpy())  # faster than torch's median. It puts NaN last
        return torch.from_numpy(
            np.where(np.isnan(ordered[..., -1:]), np.nan, ordered[..., (x.shape[-1] - 1) // 2, None])
        )
    return x.topk((x.shape[-1] + 1) // 2, largest=False).values[..., -1:]


def shannon_entropy(weights: Tensor) -> Tensor:
    """-Σ p ln p over the last axis, for non-negative weights; 0 where all are zero."""
    shares = weights / weights.sum(-1, keepdim=True).clamp(min=TINY)
    return -(shares * shares.clamp(min=TINY).log()).sum(-1)
