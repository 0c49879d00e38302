"""Burst suppression: how it is planted in anaesthetised EEG, its ratio, and what BIS then shows.

Suppression is what a model has learnt from these episodes. There is no threshold in µV, since ±5 µV finds half of
real suppression and takes weak waking EEG for it.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from doa_dl.features.faults import devices, draws
from doa_dl.features.faults.draws import chance, log_uniform, uniform
from doa_dl.recordings.amplifier import Amplifier

RATIO_WINDOW_S = 63
# Iso-electric EEG of 19 patients on BIS hardware: the density of a typical second, in dB of 1 µV²/Hz.
_DENSITY_DB = {0.5: 6, 2: 1, 5: -9, 10: -13, 20: -19, 30: -23, 40: -26, 100: -36}
# Louder flat noise has the spectrum of weak waking, and only the bursts around it show that it is suppression.
_HISS_DB, _HISS_BETWEEN_BURSTS_DB = -13.0, -5.0
_WEAKEST_BURSTS_UV = 1.8  # RMS from 4 to 21 Hz, where a typical second of suppression has about 1


def suppressed_eeg(
    like: Tensor, sfreq: float, is_deepest: Tensor | bool, loudest_hiss_db: Tensor | float = _HISS_DB
) -> Tensor:
    """Noise with that spectrum. Its size varies from crop to crop and from second to second, as the real one does.

    In a crop that `is_deepest`, little is left but the amplifier's own noise, which is flat up to its cut-off. It may
    be under 0.5 µV, and its density is at most `loudest_hiss_db`.
    """
    hz = draws.frequencies_hz(like, sfreq)
    level_db = draws.through_points(hz.log(), {math.log(knot_hz): db for knot_hz, db in _DENSITY_DB.items()})
    # Another make of monitor has 7 dB less at 2 Hz, and slow waves ride on some episodes.
    slow_db = uniform(like, -9, 7) / (1 + (hz / 3.5).square())
    level_db = level_db + slow_db + 2.5 * draws.normal(like) + 1.5 * draws.smooth_curve(like, hz)
    level_db = level_db - uniform(like, 3, 30) * is_deepest
    hiss_db = uniform(like, 20, 60 + loudest_hiss_db) * is_deepest - 60
    passband = devices.low_pass(hz, uniform(like, 18, 60), log_uniform(like, 2, 30))
    root_density = torch.hypot(draws.amplitude(level_db), draws.amplitude(hiss_db) * passband)
    waxing = draws.amplitude(uniform(like, -1, 4).clamp(0, 2.5) * draws.wander(like, sfreq, 2))
    return draws.noise(like, sfreq, root_density) * waxing


def planted(
    eeg_uv: Tensor, sfreq: float, allowed: Tensor, amplifier: Amplifier, has_amplifier: Tensor
) -> tuple[Tensor, Tensor]:
    """Put episodes of suppression into anaesthetised EEG, at any ratio.

    Args:
        eeg_uv: `(crops, time)`.
        sfreq: Its rate.
        allowed: Like it, and 1 where the patient is anaesthetised.
        amplifier: The one that recorded the crops.
        has_amplifier: `(crops, 1)`, True where that has not been exchanged. The episodes then pass through it too.

    Returns:
        The EEG, and the share of each sample that is suppressed.
    """
    time = draws.steps(eeg_uv) / eeg_uv.shape[-1]
    during = allowed * (time > uniform(eeg_uv, -0.7, 0.7)) * (time < uniform(eeg_uv, 0.5, 3))
    ratio = uniform(eeg_uv, 0.1, 0.97)
    # Real episodes last 2, 6 and 11 s at the 10th, 50th and 90th percentiles, and longer at a high ratio.
    on_s = log_uniform(eeg_uv, 2, 8) * (1 - ratio).rsqrt()
    is_unbroken = chance(eeg_uv, 0.28)
    suppressed = draws.episodes(eeg_uv, sfreq, on_s, on_s * (1 - ratio) / ratio).maximum(is_unbroken) * during
    loudest_hiss_db = torch.where(is_unbroken, _HISS_DB, _HISS_BETWEEN_BURSTS_DB)
    quiet_uv = suppressed_eeg(eeg_uv, sfreq, chance(eeg_uv, 0.33), loudest_hiss_db)
    # Not all of them, since the weak signs of most amplifiers must be learnt as they are.
    is_recorded = has_amplifier & chance(eeg_uv, 0.6)
    quiet_uv = torch.where(is_recorded, devices.as_recorded_by(quiet_uv, sfreq, amplifier), quiet_uv)
    # Bursts are often weaker than ordinary anaesthesia, and fade into the next episode.
    bursts_db = uniform(eeg_uv, -11, 3) + uniform(eeg_uv, 0, 6) * draws.wander(eeg_uv, sfreq, 1.2)
    bursts_db = bursts_db.maximum(devices.gain_down_to(eeg_uv, sfreq, _WEAKEST_BURSTS_UV))
    hz = draws.frequencies_hz(eeg_uv, sfreq)
    bursts_uv = draws.filtered(eeg_uv, draws.amplitude(2.5 * draws.smooth_curve(eeg_uv, hz)))
    bursts_uv = bursts_uv * draws.amplitude(bursts_db) * (1 - suppressed)
    return eeg_uv.lerp(bursts_uv + quiet_uv, during), suppressed


def ratio_percent(suppressed: Tensor) -> Tensor:
    """From each second's share `(..., seconds)` to that of the last 63 s, or of as many as there have been."""
    totals = suppressed.cumsum(-1)
    recent = totals - functional.pad(totals, (RATIO_WINDOW_S, 0))[..., : totals.shape[-1]]
    return 100 * recent / (1 + draws.steps(suppressed)).clamp(max=RATIO_WINDOW_S)


def bis_under_suppression(bis: Tensor, ratio: Tensor) -> Tensor:
    """BIS blends into 50 - ratio / 2 between ratios of 10 and 50%, and never upwards."""
    return torch.minimum(bis, bis.lerp(50 - ratio / 2, ((ratio - 10) / 40).clamp(0, 1)))
