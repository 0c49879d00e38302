"""What the faults are made of: random numbers, curves, episodes, noise and pulses. `like` is `(crops, time)`."""

import math
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

TOP_HZ = 50  # sizes count up to here, so that they mean the same at any rate
_EPISODE_GRID_HZ = 8  # so an episode's edges take an eighth of a second


_thread = threading.local()


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Within the block, this thread draws from a generator of its own, and torch's is left as it was."""
    outer = _generator()
    _thread.generator = None if device.type == "meta" else torch.Generator(device).manual_seed(seed)
    try:
        yield
    finally:
        _thread.generator = outer


def _generator() -> torch.Generator | None:
    return getattr(_thread, "generator", None)


def uniform(like: Tensor, low: float | Tensor, high: float | Tensor, count: int = 1) -> Tensor:
    """`(crops, count)`."""
    return low + (high - low) * torch.rand(
        len(like), count, generator=_generator(), dtype=like.dtype, device=like.device
    )


def log_uniform(like: Tensor, low: float, high: float, count: int = 1) -> Tensor:
    """`(crops, count)`, as often in one octave as in another."""
    return uniform(like, math.log(low), math.log(high), count).exp()


def normal(like: Tensor, count: int = 1) -> Tensor:
    """`(crops, count)`, with an SD of 1."""
    return torch.randn(len(like), count, generator=_generator(), dtype=like.dtype, device=like.device)


def chance(like: Tensor, share: float) -> Tensor:
    """`(crops, 1)`, True for about this share."""
    return uniform(like, 0, 1) < share


def steps(like: Tensor, count: int | None = None) -> Tensor:
    """0, 1, 2 and on: by default, one for each sample."""
    return torch.arange(like.shape[-1] if count is None else count, dtype=like.dtype, device=like.device)


def frequencies_hz(like: Tensor, sfreq: float) -> Tensor:
    """Those of the real FFT of a crop. The first is not quite 0, so that it can divide."""
    return steps(like, like.shape[-1] // 2 + 1).clamp(min=0.01) * (sfreq / like.shape[-1])


def amplitude(level_db: Tensor) -> Tensor:
    """The factor on a signal that moves its power by so many dB."""
    return (level_db * (math.log(10) / 20)).exp()


def through_points(x: Tensor, points: Mapping[float, float]) -> Tensor:
    """Interpolate linearly between `points`, whose keys rise. Beyond them, the first and the last value hold."""
    knots = np.array(list(points))
    values = np.array(list(points.values()))
    bends = np.diff(np.diff(values) / np.diff(knots), prepend=0, append=0)
    y = torch.full_like(x, values[0])
    for knot, bend in zip(knots.tolist(), bends.tolist(), strict=True):
        y = y + bend * (x - knot).clamp(min=0)
    return y


def stretched(knots: Tensor, size: int) -> Tensor:
    """Straight lines through `(crops, knots)`, at `size` even places."""
    return functional.interpolate(knots[:, None], size, mode="linear")[:, 0]


def wander(like: Tensor, sfreq: float, every_s: float) -> Tensor:
    """A curve over time that takes a new normal value `every_s`."""
    return stretched(normal(like, 2 + int(like.shape[-1] / sfreq / every_s)), like.shape[-1])


def smooth_curve(like: Tensor, hz: Tensor, knots: int = 7) -> Tensor:
    """A curve over `hz` with a normal value at each knot. They lie closer at low frequencies, as the EEG's bands do."""
    place = (hz / TOP_HZ).clamp(max=1).sqrt() * (knots - 1)
    return normal(like, knots) @ (1 - (place - steps(like, knots)[:, None]).abs()).clamp(min=0)


def episodes(like: Tensor, sfreq: float, on_s: Tensor, off_s: Tensor) -> Tensor:
    """1 in each episode and 0 between them. Their lengths are log-normal around these medians, `(crops, 1)` each."""
    seconds = like.shape[-1] / sfreq
    pairs = 8 + int(seconds / 2)
    lengths_s = torch.cat([on_s, off_s], -1).repeat(1, pairs) * (0.6 * normal(like, 2 * pairs)).exp()
    time_s = steps(like, math.ceil(seconds * _EPISODE_GRID_HZ)) / _EPISODE_GRID_HZ + uniform(
        like, 0, 2 * (on_s + off_s)
    )
    return stretched((1 - torch.searchsorted(lengths_s.cumsum(-1), time_s) % 2).to(like.dtype), like.shape[-1])


def filtered(x: Tensor, response: Tensor) -> Tensor:
    """Apply a linear filter, given at `frequencies_hz`. The crop's ends are taken to join."""
    return torch.fft.irfft(torch.fft.rfft(x) * response, x.shape[-1])


def noise(like: Tensor, sfreq: float, root_density: Tensor) -> Tensor:
    """Gaussian noise. `root_density` is in µV/√Hz, at `frequencies_hz`."""
    size = like.shape[-1]
    parts = normal(like, 2 * (size // 2 + 1)).unflatten(-1, (-1, 2))
    return torch.fft.irfft(torch.view_as_complex(parts) * (root_density * math.sqrt(size * sfreq / 4)), size)


def unit_noise(like: Tensor, sfreq: float, shape: Tensor, from_hz: float = 0) -> Tensor:
    """Noise with this shape of `root_density`, and an RMS of 1 between `from_hz` and `TOP_HZ`."""
    hz = frequencies_hz(like, sfreq)
    power = (shape.square() * ((hz >= from_hz) & (hz <= TOP_HZ))).sum(-1, keepdim=True) * sfreq / like.shape[-1]
    return noise(like, sfreq, shape * power.clamp(min=1e-12).rsqrt())


def pulses(like: Tensor, sfreq: float, intervals_s: Tensor, sizes: Tensor, shape: Tensor) -> Tensor:
    """One pulse after each of `intervals_s`. `shape` is `(crops, samples)`, and is scaled to a peak of 1."""
    size = like.shape[-1]
    places = ((intervals_s.cumsum(-1) - uniform(like, 0, intervals_s[:, :1])) * sfreq).long().clamp(0, size)
    impulses = like.new_zeros(len(like), size + 1).scatter_add(1, places, sizes)[:, :size]
    return filtered(impulses, torch.fft.rfft(shape / shape.abs().amax(-1, keepdim=True).clamp(min=1e-6), size))
