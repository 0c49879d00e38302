"""Sample entropy and permutation entropy."""

import math

import numpy as np
import torch
from torch import Tensor

from doa_dl.errors import require
from doa_dl.features import match_kernel, window_kernels
from doa_dl.features.base import as_windows, has_cpu_kernel, in_chunks, shannon_entropy

_PAIRS_AT_ONCE = 2**23
_EXACT_UP_TO = 2**24  # whole numbers in float32


def sample_entropy(x: Tensor | np.ndarray, order: int = 2, tolerance: float = 0.2) -> Tensor:
    """Sample entropy of each window (Richman and Moorman 2000): how rarely runs that match go on matching.

    It is -ln(A / B), where B counts the pairs of runs of `order` samples that agree, and A those that still agree one
    sample on.

    Args:
        x: Windows of EEG, `(..., time)`, on any device.
        order: The length of a run, m.
        tolerance: The largest difference that matches, r, in population SDs of the window.

    Returns:
        `(...)`, in nats. A flat window gives 0, and one with NaN gives NaN. With no match it is the largest value that
        the window can resolve, and not infinity.

    Example:
        >>> import torch
        >>> from doa_dl.features import sample_entropy
        >>> round(sample_entropy(torch.tensor([0.0, 0, 1, 0, 0, 1, 0, 0, 0]), order=2).item(), 4)
        0.5108
    """
    require(isinstance(order, int) and order >= 1, f"order must be a whole number from 1, got {order!r}")
    require(tolerance > 0, f"tolerance must be above 0, got {tolerance!r}")
    x = as_windows(x, order + 2).detach()
    templates = x.shape[-1] - order
    ceiling = math.log(templates * (templates - 1) / 2)
    count = match_kernel.count_matches if match_kernel.accepts(x, order) else count_matches

    def entropy(windows: Tensor) -> Tensor:
        if has_cpu_kernel(windows):
            spread = torch.from_numpy(window_kernels.spreads(windows.contiguous().numpy()))
        else:
            spread = windows.std(-1, correction=0)
        shorter, longer = count(windows, tolerance * spread, order).to(x.dtype).unbind(-1)
        value = torch.where(longer > 0, (shorter.clamp(min=1) / longer.clamp(min=1)).log(), ceiling)
        return torch.where(spread.isfinite(), value, math.nan)

    return in_chunks(entropy, x)


def count_matches(windows: Tensor, radius: Tensor, order: int) -> Tensor:
    """Matching template pairs of length `order` and `order + 1`: `(windows, time)` to `(windows, 2)`.

    The plain form, for any device and for export. Each window is set against itself, turned in a ring by each lag up
    to half its length, which meets every pair once.
    """
    size, templates = windows.shape[-1], windows.shape[-1] - order
    rows = max(1, min(_PAIRS_AT_ONCE * (1 if windows.is_cpu else 4) // windows.numel(), _EXACT_UP_TO // size))
    ring, own, counts = torch.cat([windows, windows[:, :1]], -1), torch.arange(size + 1, device=windows.device), []
    for first in range(1, size // 2 + 1, rows):
        lags = torch.arange(first, min(first + rows, size // 2 + 1), device=windows.device)[:, None]
        other, length = own + lags, len(lags) * (size + 1)
        is_pair = (own < templates) & ((other < templates) | (other >= size)) & ((2 * lags < size) | (own < lags))
        # In rows that are one longer than the window, each starts a sample later than the last.
        turned = windows.repeat(1, len(lags) + 2)[:, first : first + length].unflatten(-1, (len(lags), size + 1))
        close = ((turned - ring[:, None]).abs() <= radius[:, None, None]).flatten(1)
        shorter = is_pair.flatten()[: length - order]
        for offset in range(order):
            shorter = shorter & close[:, offset : offset + length - order]
        # Summed as floats, which is ten times as fast in a graph.
        counts.append(torch.stack([one.float().sum(-1) for one in (shorter, shorter & close[:, order:])], -1).long())
    return torch.stack(counts).sum(0)


def permutation_entropy(x: Tensor | np.ndarray, order: int = 4, delay: int = 1) -> Tensor:
    """Permutation entropy of each window (Bandt and Pompe 2002): how evenly its samples take every possible order.

    Args:
        x: Windows of EEG, `(..., time)`, on any device. Of two equal samples the earlier ranks lower.
        order: The samples in a pattern, from 2 to 8.
        delay: The distance between them, in samples.

    Returns:
        `(...)`, divided by ln(order!) so that it runs from 0 to 1. A window with NaN gives NaN.

    Example:
        >>> import torch
        >>> from doa_dl.features import permutation_entropy
        >>> round(permutation_entropy(torch.tensor([4.0, 7, 9, 10, 6, 11, 3]), order=3).item(), 4)
        0.5888
    """
    require(isinstance(order, int) and 2 <= order <= 8, f"order must be from 2 to 8, got {order!r}")
    require(isinstance(delay, int) and delay >= 1, f"delay must be a whole number from 1, got {delay!r}")
    x = as_windows(x, (order - 1) * delay + 1)
    length, patterns = x.shape[-1] - (order - 1) * delay, math.factorial(order)

    def pattern_counts(windows: Tensor) -> Tensor:
        if has_cpu_kernel(windows):
            counts = window_kernels.pattern_counts(windows.contiguous().numpy(), order, delay, patterns)
            return torch.from_numpy(counts).to(windows.dtype)
        samples = [windows[:, place * delay : place * delay + length] for place in range(order)]
        # The Lehmer code numbers the patterns with comparisons alone, where a sort would be slow.
        code = torch.zeros_like(samples[0], dtype=torch.int32)
        for place in range(order - 1):
            code = code * (order - place)
            for later in samples[place + 1 :]:
                code = code + (samples[place] > later).int()
        return windows.new_zeros(len(windows), patterns).scatter_add(1, code.long(), torch.ones_like(samples[0]))

    def entropy(windows: Tensor) -> Tensor:
        value = shannon_entropy(pattern_counts(windows)) / math.log(patterns)
        return torch.where(windows.sum(-1).isnan(), math.nan, value)

    return in_chunks(entropy, x, elements=2**18 * x.shape[-1] // max(x.shape[-1], patterns))
