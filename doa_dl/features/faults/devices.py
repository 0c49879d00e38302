"""What amplifiers, filters, digitisers and links do to the EEG. A setting is a number, or `(crops, 1)`."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from doa_dl.features.faults import draws
from doa_dl.features.faults.draws import chance, log_uniform, uniform
from doa_dl.preprocess.mismatch import ORDINARY_SLOPE_DB
from doa_dl.recordings.amplifier import Amplifier

_SLOPE_UP_TO_HZ = 36  # as a noise floor is stated
_SIZE_BAND_HZ = (4, 21)  # which few filters and little muscle touch
_SIZE_STRETCH_S = 4
_WEAK_STRETCHES = 0.2  # the share that may be weaker, such as those in a monitor's check


def low_pass(hz: Tensor, corner_hz: float | Tensor, order: float | Tensor) -> Tensor:
    """The gain of a Butterworth filter at `hz`. A negative `order` makes it a high-pass."""
    return (1 + (2 * order * (hz / corner_hz).log()).clamp(-60, 60).exp()).rsqrt()


def any_filter(eeg_uv: Tensor, sfreq: float) -> Tensor:
    """Each by chance: a low-pass, a high-pass and a notch of any steepness, a smooth ripple, and either polarity."""
    hz = draws.frequencies_hz(eeg_uv, sfreq)
    distance = ((hz - uniform(eeg_uv, 5, 50)) / log_uniform(eeg_uv, 0.3, 4)).square()
    parts = (
        (0.2, low_pass(hz, uniform(eeg_uv, 21, 34), 40)),  # as of a low rate
        (0.6, low_pass(hz, uniform(eeg_uv, 22, 50), log_uniform(eeg_uv, 1, 40))),
        (0.5, low_pass(hz, log_uniform(eeg_uv, 0.3, 6), -log_uniform(eeg_uv, 1, 8))),
        (0.15, distance / (1 + distance)),
        (0.3, draws.amplitude(uniform(eeg_uv, 0, 3) * draws.smooth_curve(eeg_uv, hz))),
    )
    gain = draws.normal(eeg_uv).sign()
    for share, part in parts:
        gain = gain * torch.where(chance(eeg_uv, share), part, 1)
    phase = uniform(eeg_uv, -1, 1.5).clamp(min=0) * draws.smooth_curve(eeg_uv, hz)
    return draws.filtered(eeg_uv, torch.complex(gain * phase.cos(), gain * phase.sin()))


def other_amplifier(eeg_uv: Tensor, sfreq: float, own: Amplifier) -> Tensor:
    """As a better amplifier than its `own` would have recorded it: with a lower high-pass, and less of a floor."""
    if own.noise_floor_db is not None:
        eeg_uv = without_floor(
            eeg_uv, sfreq, own.noise_floor_db + uniform(eeg_uv, -3, 3), uniform(eeg_uv, -5, 20).clamp(min=0)
        )
    hz = draws.frequencies_hz(eeg_uv, sfreq)
    corner_hz = own.high_pass_hz * log_uniform(eeg_uv, 0.07, 1) + 1e-3
    return draws.filtered(eeg_uv, (1j * hz + own.high_pass_hz + 1e-3) / (1j * hz + corner_hz))


def as_recorded_by(eeg_uv: Tensor, sfreq: float, amplifier: Amplifier) -> Tensor:
    """Give a made-up signal the high-pass and the noise floor of this amplifier, as `preprocess.conversion` would."""
    hz = draws.frequencies_hz(eeg_uv, sfreq)
    spectrum = torch.fft.rfft(eeg_uv) * (1j * hz / (1j * hz + amplifier.high_pass_hz))
    eeg_uv = torch.fft.irfft(spectrum, eeg_uv.shape[-1])
    if amplifier.noise_floor_db is None:
        return eeg_uv
    slope = torch.fft.irfft(spectrum * (2j * math.pi * hz * (hz < draws.TOP_HZ)), eeg_uv.shape[-1])
    gain = math.sqrt(10 ** ((amplifier.noise_floor_db - ORDINARY_SLOPE_DB) / 10) * sfreq / 2)
    return eeg_uv + gain * slope * draws.normal(eeg_uv, eeg_uv.shape[-1])


def gain_down_to(eeg_uv: Tensor, sfreq: float, least_uv: float | Tensor) -> Tensor:
    """Find the gain in dB, `(crops, 1)` and at most 0, that takes each crop's weaker stretches down to this RMS.

    The weaker that EEG is made, the more it teaches a model to take suppression for it. So each use sets a limit.
    """
    size = min(eeg_uv.shape[-1], round(_SIZE_STRETCH_S * sfreq))
    stretches_uv = eeg_uv.unfold(-1, size, size)
    taper = torch.hann_window(size, dtype=eeg_uv.dtype, device=eeg_uv.device)
    first, last = (round(hz * size / sfreq) for hz in _SIZE_BAND_HZ)
    spectra = torch.fft.rfft(stretches_uv * taper)[..., first:last]
    power = 2 * torch.view_as_real(spectra).square().sum((-2, -1)) / (size * taper.square().sum())
    weak_power = power.sort(-1).values[:, int(_WEAK_STRETCHES * power.shape[-1]), None]
    return (10 * (least_uv**2 / weak_power.clamp(min=1e-12)).log10()).clamp(max=0)


def without_floor(eeg_uv: Tensor, sfreq: float, floor_db: Tensor, most_db: Tensor) -> Tensor:
    """Subtract a floor that follows the EEG's slope from the spectrum of each second, by `most_db` at most."""
    hop = round(sfreq / 2)
    taper = torch.hann_window(2 * hop, dtype=eeg_uv.dtype, device=eeg_uv.device).sqrt()
    padded = functional.pad(eeg_uv, (hop, 2 * hop - 1))
    spectra = torch.fft.rfft(padded.unfold(-1, 2 * hop, hop) * taper)
    density = (spectra.real.square() + spectra.imag.square()) * (2 / (sfreq * hop))
    # Averaged widely, or the gain would flicker, and give these crops away.
    density = _blur(density, density.shape[1], 8) @ density @ _blur(density, hop + 1, 3).T
    hz = draws.frequencies_hz(taper, sfreq)
    slope_power = density @ ((2 * math.pi * hz).square() * (hz < _SLOPE_UP_TO_HZ))
    floor = (slope_power * draws.amplitude(floor_db - ORDINARY_SLOPE_DB).square())[..., None]
    # The EEG itself falls with frequency, so the higher a band, the more of it may be floor.
    least = draws.amplitude(-most_db * ((hz - 15) / 28).clamp(0, 1.5))[:, None]
    gain = (1 - floor / density.clamp(min=1e-9)).maximum(least.square()).sqrt()
    first, second = (torch.fft.irfft(spectra * gain, 2 * hop) * taper).split(hop, dim=-1)
    return (first[:, 1:] + second[:, :-1]).flatten(1)[:, : eeg_uv.shape[-1]]


def _blur(like: Tensor, size: int, reach: int) -> Tensor:
    places = draws.steps(like, size)
    weights = (1 + reach - (places[:, None] - places).abs()).clamp(min=0)
    return weights / weights.sum(-1, keepdim=True)


def quantised(eeg_uv: Tensor, step_uv: float | Tensor) -> Tensor:
    """Rounded to a digitiser's steps."""
    return (eeg_uv / step_uv).round() * step_uv


def jittered(eeg_uv: Tensor, sfreq: float, jitter_ms: float | Tensor) -> Tensor:
    """Sampled at times that are off by this SD, to first order."""
    slope = (eeg_uv.roll(-1, -1) - eeg_uv.roll(1, -1)) * (sfreq / 2000)
    return eeg_uv + slope * jitter_ms * draws.normal(eeg_uv, eeg_uv.shape[-1])


def any_digitiser(eeg_uv: Tensor, sfreq: float) -> Tensor:
    """Each by chance: an uneven clock, coarse steps, and a rail that is hard or soft."""
    eeg_uv = jittered(eeg_uv, sfreq, log_uniform(eeg_uv, 0.5, 5) * chance(eeg_uv, 0.35))
    rail_uv = eeg_uv.abs().mean(-1, keepdim=True).clamp(min=0.1) * log_uniform(eeg_uv, 1.5, 8)
    limited = torch.where(chance(eeg_uv, 0.6), eeg_uv.clamp(-rail_uv, rail_uv), rail_uv * (eeg_uv / rail_uv).tanh())
    eeg_uv = torch.where(chance(eeg_uv, 0.35), limited, eeg_uv)
    return quantised(eeg_uv, torch.where(chance(eeg_uv, 0.7), log_uniform(eeg_uv, 0.5, 14), 0.01))


def with_losses(eeg_uv: Tensor, sfreq: float, share: float | Tensor) -> Tensor:
    """About this share of the packets is lost, with no mark: held at the last value, set to 0, or skipped."""
    size = eeg_uv.shape[-1]
    packet = (log_uniform(eeg_uv, 0.01, 0.6) * sfreq).ceil()
    places = torch.arange(size, device=eeg_uv.device).expand(len(eeg_uv), -1)
    lost = (uniform(eeg_uv, 0, 1, size) < share).gather(1, (places / packet).long())
    last_heard = torch.where(lost, 0, places).cummax(-1).values
    # Skips run back as well as on, so that the EEG stays with its label.
    skips = (lost & ~lost.roll(1, -1)).cumsum(-1)
    skipped = (places + (skips % 3 - 1) * packet.long()).clamp(0, size - 1)
    kind = uniform(eeg_uv, 0, 3)
    return eeg_uv.gather(1, torch.where(kind < 1, skipped, last_heard)) * ~(lost & (kind > 2))


def interrupted(eeg_uv: Tensor, sfreq: float) -> tuple[Tensor, Tensor]:
    """Cut the EEG off for some seconds, as a monitor does to check its electrodes.

    Returns:
        The EEG, with the amplifier's noise in that stretch and often a transient at its edges; and 1 within it.
    """
    time_s = draws.steps(eeg_uv) / sfreq
    start_s = uniform(eeg_uv, 0.1, 0.9) * eeg_uv.shape[-1] / sfreq
    stop_s = start_s + log_uniform(eeg_uv, 2, 14)
    within = ((time_s >= start_s) & (time_s < stop_s)).to(eeg_uv.dtype)
    noise_uv = log_uniform(eeg_uv, 0.05, 2.5) * draws.normal(eeg_uv, eeg_uv.shape[-1])
    eeg_uv = eeg_uv.lerp(noise_uv, within)

    decay_s = log_uniform(eeg_uv, 0.02, 0.6)
    for edge_s in (start_s, stop_s):
        size_uv = log_uniform(eeg_uv, 15, 200) * draws.normal(eeg_uv).sign() * chance(eeg_uv, 0.5)
        decay = (-((time_s - edge_s) / decay_s).clamp(0, 30)).exp()
        eeg_uv = eeg_uv + size_uv * decay * (time_s >= edge_s)
    return eeg_uv, within
