"""Power spectra, and sums over their bands."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from doa_dl.errors import UserError, first_line
from doa_dl.features import window_kernels
from doa_dl.features.base import TINY, has_cpu_kernel, in_chunks

try:
    import torchaudio.functional as audio
except (ImportError, OSError, RuntimeError) as error:
    raise UserError(
        f"torchaudio does not load beside torch {torch.__version__} ({first_line(error)}). The two must be builds "
        "for the same platform: reinstall both at once with `pip install --force-reinstall torch torchaudio`"
    ) from error

_LONGEST_PRODUCT = 256


def segment_spectra(x: Tensor, segment: int, hop: int) -> Tensor:
    """Squared FFT magnitudes of Hann-windowed segments: `(..., time)` to `(..., segment // 2 + 1, segments)`."""
    window = torch.hann_window(segment, dtype=x.dtype, device=x.device)
    return audio.spectrogram(x, 0, window, segment, hop, segment, power=2.0, normalized=False, center=False)


def power_spectrum(x: Tensor, sfreq: float, resolution_hz: float = 0.5) -> Tensor:
    """Welch's one-sided density in µV²/Hz, from half-overlapping Hann segments that are not detrended.

    `(..., time)` to `(..., bins)`, with bin k at k × `resolution_hz`.
    """
    segment = round(sfreq / resolution_hz)
    bins = torch.arange(segment // 2 + 1, device=x.device)
    sides = 1 + ((bins > 0) & (2 * bins < segment)).to(x.dtype)
    hann_energy = 3 * segment / 8
    return _mean_spectrum(x, segment, segment - segment // 2) * sides / (sfreq * hann_energy)


def _mean_spectrum(x: Tensor, segment: int, hop: int) -> Tensor:
    if torch.compiler.is_compiling() and x.shape[-1] == segment <= _LONGEST_PRODUCT:
        # ONNX Runtime's transform of so short a window is several times as slow as this product.
        places = torch.arange(segment)
        angles = (places[:, None] * places[: segment // 2 + 1] % segment).to(x.dtype) * (2 * math.pi / segment)
        windowed = x * torch.hann_window(segment, dtype=x.dtype)
        return (windowed @ angles.cos()).square() + (windowed @ angles.sin()).square()
    if not has_cpu_kernel(x):
        return segment_spectra(x, segment, hop).mean(-1)
    window = torch.hann_window(segment, dtype=x.dtype)

    def mean_power(windows: Tensor) -> Tensor:
        transforms = torch.fft.rfft(windows.unfold(-1, segment, hop) * window)
        return torch.from_numpy(window_kernels.mean_power(transforms.contiguous().numpy()))

    return in_chunks(mean_power, x, elements=2**15)  # larger temporaries would each come fresh from the system


def band(spectrum: Tensor, band_hz: Sequence[float], resolution_hz: float = 0.5) -> Tensor:
    """The bins from the lower edge up to, but without, the upper one."""
    low, high = (math.ceil(edge_hz / resolution_hz - 1e-9) for edge_hz in band_hz)
    return spectrum[..., low:high]


def log_ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The natural logarithm of one sum over another."""
    return numerator.sum(-1).clamp(min=TINY).log() - denominator.sum(-1).clamp(min=TINY).log()


def decibels(power: Tensor) -> Tensor:
    return 10 * power.clamp(min=TINY).log10()


def segment_transforms(x: Tensor, segment: int, hop: int, bins: int) -> tuple[Tensor, Tensor]:
    """Real and imaginary parts of the first `bins` of each Hann-windowed segment, `(..., bins, segments)` each."""
    window = torch.hann_window(segment, dtype=x.dtype, device=x.device)
    transform = audio.spectrogram(x, 0, window, segment, hop, segment, power=None, normalized=False, center=False)
    parts = torch.view_as_real(transform)[..., :bins, :, :]
    return parts[..., 0], parts[..., 1]


def spectral_edge(spectrum: Tensor, share: float = 0.95, resolution_hz: float = 0.5) -> Tensor:
    """The frequency of the first bin at which `share` of the power has been reached."""
    running = spectrum.cumsum(-1)
    return resolution_hz * (running < share * running[..., -1:]).to(spectrum.dtype).sum(-1)


def convolve(x: Tensor, taps: Tensor) -> Tensor:
    """Causal FIR filtering of `(..., time)`, each row with its own `(..., taps)`."""
    return audio.fftconvolve(x, taps)[..., : x.shape[-1]]
