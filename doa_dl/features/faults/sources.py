"""Signals that are added to the EEG. Each has a size of 1, so that a factor gives it in µV."""

import math

import torch
from torch import Tensor

from doa_dl.features.faults import draws
from doa_dl.features.faults.draws import chance, log_uniform, normal, uniform

_TABLE, _HARMONICS, _TURN = 512, 48, 2**24
_TOP_TONE_HZ = 64  # so that 60 Hz mains is among them
# P, Q, R, S and T: the least and the most of each wave's time (s), width (s) and height.
_HEART_WAVES = (
    ((0.06, 0.14), (0.012, 0.03), (-0.05, 0.3)),
    ((0.215, 0.23), (0.005, 0.011), (-0.5, 0.1)),
    ((0.25, 0.25), (0.005, 0.015), (0.6, 1.0)),
    ((0.264, 0.285), (0.005, 0.014), (-0.9, 0.2)),
    ((0.44, 0.56), (0.025, 0.06), (-0.2, 0.8)),
)


def white_noise(like: Tensor, sfreq: float) -> Tensor:
    """With an RMS of 1 up to 62.5 Hz, so that it has the same density at any rate."""
    return normal(like, like.shape[-1]) * math.sqrt(sfreq / 125)


def broad_noise(like: Tensor, sfreq: float) -> Tensor:
    """Any smooth spectrum, from brown through white to blue. Its RMS from 5 to 50 Hz is 1."""
    hz = draws.frequencies_hz(like, sfreq)
    slope = uniform(like, -2.3, 1) * chance(like, 0.55)
    level_db = 10 * slope * (hz + 0.3).log10() + uniform(like, -3, 5).clamp(min=0) * draws.smooth_curve(like, hz)
    return draws.unit_noise(like, sfreq, draws.amplitude(level_db), from_hz=5)


def narrow_noise(like: Tensor, sfreq: float) -> Tensor:
    """A band of any centre and width, with an RMS of 1."""
    distance = (draws.frequencies_hz(like, sfreq) - uniform(like, 1, min(sfreq / 2, draws.TOP_HZ))) / log_uniform(
        like, 0.1, 8
    )
    return draws.unit_noise(like, sfreq, 1 / (1 + distance.square().square()))


def drift(like: Tensor, sfreq: float) -> Tensor:
    """Sweat, breathing and moving cables: slow noise with an RMS of 1."""
    hz = draws.frequencies_hz(like, sfreq)
    return draws.unit_noise(like, sfreq, 1 / (1 + (hz / log_uniform(like, 0.1, 1.5)).square()))


def periodic(like: Tensor, sfreq: float, top_hz: float = _TOP_TONE_HZ) -> Tensor:
    """Mains, pumps and test signals: a sine, or a saw, square or pulse train, that may drift. Its peak is 1."""
    number = 1 + draws.steps(like, _HARMONICS)
    is_sine = chance(like, 0.6)
    hz = torch.where(is_sine, uniform(like, 0.5, min(sfreq / 2, top_hz)), log_uniform(like, 0.3, 25))
    kept = (number == 1) | (~is_sine & (number * hz < sfreq / 2) & ((number % 2 == 1) | chance(like, 0.7)))
    phases = math.pi * uniform(like, 0, 1) + 3 * chance(like, 0.3) * normal(like, _HARMONICS)
    harmonics = torch.polar(kept * number ** -uniform(like, 0, 2), phases)
    table = torch.fft.irfft(torch.cat([torch.zeros_like(harmonics[:, :1]), harmonics], -1), _TABLE)
    table = table / table.abs().amax(-1, keepdim=True)
    steps = (hz + log_uniform(like, 0.001, 0.2) * draws.wander(like, sfreq, 20)) * (_TURN / sfreq)
    # In whole numbers, or the phase of a long recording would be too coarse for a clean line.
    place = (steps.long().cumsum(-1) % _TURN).to(like.dtype) * (_TABLE / _TURN)
    below = place.long()
    return table.gather(1, below % _TABLE).lerp(table.gather(1, (below + 1) % _TABLE), place - below)


def heart(like: Tensor, sfreq: float) -> Tensor:
    """ECG of any rate, lead and regularity, with the chest's own noise and drift. Its peak is 1."""
    time_s = draws.steps(like, round(0.8 * sfreq)) / sfreq
    shape = torch.zeros_like(time_s)
    for when_s, width_s, height in _HEART_WAVES:
        distance = (time_s - uniform(like, *when_s)) / uniform(like, *width_s)
        shape = shape + uniform(like, *height) * (-distance.square().clamp(max=60) / 2).exp()
    beats = 4 + int(3 * like.shape[-1] / sfreq)
    intervals_s = 60 / uniform(like, 42, 135) * (log_uniform(like, 0.005, 0.15) * normal(like, beats)).exp()
    sizes = normal(like).sign() * (1 + uniform(like, 0, 0.15) * normal(like, beats))
    ecg = draws.pulses(like, sfreq, intervals_s, sizes, shape)
    return (
        ecg
        + log_uniform(like, 0.006, 0.15) * broad_noise(like, sfreq)
        + log_uniform(like, 0.01, 0.3) * drift(like, sfreq)
    )


def muscle(like: Tensor, sfreq: float) -> Tensor:
    """Fast noise that is steady, or waxes and wanes in bouts. Its RMS in a bout is about 1.

    Weak muscle is a few motor units, each of which fires at an even rate. So some crops have the lines of one.
    """
    hz = draws.frequencies_hz(like, sfreq)
    shape = draws.amplitude(2 * draws.smooth_curve(like, hz)) / (1 + (uniform(like, 10, 35) / hz).square())
    rate_hz, spread_hz = uniform(like, 8, 30), log_uniform(like, 0.3, 2)
    harmonic = (hz / rate_hz).round().clamp(min=1)
    lines = uniform(like, -2, 4).clamp(min=0) / (1 + ((hz - harmonic * rate_hz) / spread_hz).square())
    bouts = draws.episodes(like, sfreq, log_uniform(like, 0.5, 60), log_uniform(like, 2, 30))
    waxing = bouts * (uniform(like, 0, 0.7) * draws.wander(like, sfreq, 0.7)).exp()
    return draws.unit_noise(like, sfreq, shape * (1 + lines)) * torch.where(chance(like, 0.7), 1, waxing)


def eyes(like: Tensor, sfreq: float) -> Tensor:
    """Blinks and slower movements of the eyes, with a peak of about 1."""
    rise = draws.steps(like, round(3 * sfreq)) / sfreq / log_uniform(like, 0.025, 0.25)
    blinks = 4 + int(like.shape[-1] / sfreq)
    intervals_s = log_uniform(like, 1.5, 12) * (0.7 * normal(like, blinks)).exp()
    sizes = normal(like).sign() * (1 + 0.4 * normal(like, blinks))
    return draws.pulses(like, sfreq, intervals_s, sizes, rise**3 * (-rise.clamp(max=40)).exp())


def spikes(like: Tensor, sfreq: float) -> Tensor:
    """Stimulators, pacemakers and popping electrodes: a sharp edge that decays and may ring. Its peak is about 1."""
    time_s = draws.steps(like, round(2 * sfreq)) / sfreq
    decay = (-(time_s / log_uniform(like, 0.003, 0.5)).clamp(max=30)).exp()
    shape = decay * (2 * math.pi * time_s * uniform(like, 0, 40) * chance(like, 0.4)).cos()
    count, uneven = 4 + int(3 * like.shape[-1] / sfreq), chance(like, 0.6)
    intervals_s = log_uniform(like, 0.4, 15) * (uneven * normal(like, count)).exp()
    return draws.pulses(like, sfreq, intervals_s, torch.where(uneven, normal(like, count), 1), shape)


def cautery(like: Tensor, sfreq: float) -> Tensor:
    """Bursts of broad noise, seconds long, with an RMS of about 1."""
    bursts = draws.episodes(like, sfreq, log_uniform(like, 0.7, 12), log_uniform(like, 8, 90))
    return broad_noise(like, sfreq) * bursts * (uniform(like, 0, 0.6) * draws.wander(like, sfreq, 0.3)).exp()
