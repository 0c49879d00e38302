"""Arousals: how frontal muscle is planted in the EEG, and what BIS then shows.

Muscle is the clearest sign of waking. A model that is taught to look through it reads an emergence as deep anaesthesia
with noise on it. So muscle moves the label, as suppression does.
"""

import torch
from torch import Tensor
from torch.nn import functional

from doa_dl.features.faults import devices, draws
from doa_dl.features.faults.draws import chance, log_uniform, uniform

MUSCLE_BAND_HZ = (30, 43)
_USUAL_BIS, _AWAKE_BIS = 45, 92
# The muscle's density in that band, in dB of 1 µV²/Hz, and how far it takes BIS towards waking. From a BIS of 45,
# published estimators of BIS read about 65 at -10 dB, 77 at -5 and 83 at 0. Weak muscle is put 4 points higher
# here, since a model that is unsure of it reads between the two, and would miss the start of an emergence.
_AROUSAL_BY_DB: dict[float, float] = {-20: 0.0, -15: 0.28, -10: 0.52, -5: 0.71, 0: 0.82, 10: 0.95}
_BIS_TRAILS_S = (8, 26)  # it follows the mean of the EEG between so many seconds ago


def planted(
    eeg_uv: Tensor, sfreq: float, allowed: Tensor, muscle: Tensor, movement_uv: Tensor
) -> tuple[Tensor, Tensor]:
    """Add one bout of muscle to each crop. It may last seconds, or begin before the crop and end after it.

    Args:
        eeg_uv: `(crops, time)`.
        sfreq: Its rate.
        allowed: Like it, and 1 where muscle may be planted.
        muscle: Like it, of any size. Its slow part is not used, so it may be the EEG of a tense patient.
        movement_uv: Like it. It comes with the muscle in half of the crops.

    Returns:
        The EEG, and the arousal at each sample, from 0 to 1.
    """
    time_s = draws.steps(eeg_uv) / sfreq
    onset_s = uniform(eeg_uv, -0.5, 0.85) * eeg_uv.shape[-1] / sfreq
    rise_s = log_uniform(eeg_uv, 1, 60)
    end_s = (onset_s + rise_s).clamp(min=0) + log_uniform(eeg_uv, 8, 1500)
    rising = ((time_s - onset_s) / rise_s).clamp(0, 1)
    falling = ((end_s - time_s) / log_uniform(eeg_uv, 1, 30)).clamp(0, 1)
    envelope = allowed * rising * falling
    level_db = uniform(eeg_uv, -15, 7) + uniform(eeg_uv, 0, 3) * draws.wander(eeg_uv, sfreq, 12)
    size = envelope * draws.amplitude(level_db)

    bouts = draws.episodes(eeg_uv, sfreq, log_uniform(eeg_uv, 1, 30), log_uniform(eeg_uv, 2, 20))
    moving = envelope * bouts * chance(eeg_uv, 0.5)
    muscle = _with_unit_density(muscle, sfreq)
    density = size.square() * _power_against_mean(muscle, sfreq)
    arousal = draws.through_points(10 * density.clamp(min=1e-3).log10(), _AROUSAL_BY_DB)
    return eeg_uv + size * muscle + moving * movement_uv, arousal


def _power_against_mean(muscle: Tensor, sfreq: float) -> Tensor:
    """Follow its power from second to second. Muscle comes in bouts, and none may be labelled in a pause."""
    power = functional.avg_pool1d(muscle.square()[:, None], round(sfreq))[:, 0]
    return draws.stretched(power / power.mean(-1, keepdim=True).clamp(min=1e-12), muscle.shape[-1])


def _with_unit_density(muscle: Tensor, sfreq: float) -> Tensor:
    """High-pass it at a random corner, and scale it to 1 µV²/Hz in `MUSCLE_BAND_HZ`."""
    hz = draws.frequencies_hz(muscle, sfreq)
    high_pass = devices.low_pass(hz, uniform(muscle, 13, 26), -uniform(muscle, 2, 5))
    ripple = draws.amplitude(1.5 * draws.smooth_curve(muscle, hz))
    spectrum = torch.fft.rfft(muscle) * (high_pass * ripple)

    # A rate that does not reach the band has its top third in its place.
    in_band = (hz >= min(MUSCLE_BAND_HZ[0], sfreq / 3)) & (hz < MUSCLE_BAND_HZ[1])
    power = (torch.view_as_real(spectrum).square().sum(-1) * in_band).sum(-1, keepdim=True) / in_band.sum()
    density = 2 * power / (sfreq * muscle.shape[-1])
    return torch.fft.irfft(spectrum * density.clamp(min=1e-12).rsqrt(), muscle.shape[-1])


def as_bis_trails(arousal: Tensor) -> Tensor:
    """Delay and smooth each second's arousal `(crops, seconds)`. Before the first second, it is taken as steady."""
    soonest_s, latest_s = _BIS_TRAILS_S
    padded = functional.pad(arousal[:, None], (latest_s, 0), mode="replicate")[:, 0]
    return padded.unfold(-1, latest_s - soonest_s + 1, 1).mean(-1)[:, : arousal.shape[-1]]


def bis_under_arousal(bis: Tensor, arousal: Tensor) -> Tensor:
    """Move BIS towards waking by this share, and never downwards.

    Strong muscle hides how deep the EEG under it is. So as it grows, a deep BIS first counts as the usual one.
    """
    bis = bis + (2 * arousal).clamp(max=1) * (_USUAL_BIS - bis).clamp(min=0)
    return bis + arousal * (_AWAKE_BIS - bis).clamp(min=0)
