"""Which faults each training crop gets, and how strong they are."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from doa_dl.features.faults import arousal, devices, draws, sources, suppression
from doa_dl.features.faults.draws import chance, log_uniform, uniform
from doa_dl.features.faults.recorded import Recorded
from doa_dl.recordings.amplifier import Amplifier
from doa_dl.settings.sections import FAMILIES, Faults
from doa_dl.tensors import sent

Source = Callable[[Tensor, float], Tensor]
SOURCES: dict[str, Source] = {
    "noise": sources.broad_noise,
    "band": sources.narrow_noise,
    "drift": sources.drift,
    "periodic": sources.periodic,
    "heart": sources.heart,
    "muscle": sources.muscle,
    "eyes": sources.eyes,
    "spikes": sources.spikes,
    "cautery": sources.cautery,
}
# The families that are added and leave the label alone, each with its least and its greatest size in µV.
ADDED = {
    "noise": (0.4, 5),
    "band": (0.7, 12),
    "drift": (5, 150),
    "periodic": (1.5, 50),
    "heart": (7, 110),
    "eyes": (20, 250),
    "spikes": (10, 400),
    "cautery": (12, 400),
}
_GAIN_DB = (-15, 8)
# RMS from 4 to 21 Hz. Weak waking between two near electrodes must still be read at a low gain, and so reaches into
# the sizes of suppression. Anaesthesia, here at a fifth of its usual size, stays above them.
_LEAST_WAKING_UV, _LEAST_ANAESTHESIA_UV = 0.7, 1.6
_TOP_SEEN_HZ = 42  # a higher tone is filtered out, and the noise that is left would look like suppression
_RECORDED_SHARE = 0.7  # of the crops, in a family that has recordings
_RECORDED_MUSCLE_SHARE = 0.5  # that of waking is restless, and an arousal often begins with steady muscle
# The share of crops in which a fault comes or goes. Noise that arrives is more likely muscle.
_CHANGING_SHARE, _CHANGING_NOISE_SHARE = 0.2, 0.06
_IN_EVERY_CHANNEL = (
    "amplifier",
    "muscle",
    "gain",
    "suppression",
    "interruption",
    "no_eeg",
    "filter",
    "digitiser",
    "loss",
)


class Context(NamedTuple):
    """What the faults must know of the crops."""

    sfreq: float
    amplifier: Amplifier  # the one that recorded them
    recorded: Mapping[str, Recorded]  # artefacts, by family
    may_suppress: Tensor  # (crops, time), 1 where suppression may be planted
    may_arouse: Tensor  # (crops, time), 1 where muscle may be planted


class Faulty(NamedTuple):
    """Crops with faults, and the truth about them. All are `(crops, time)`, and all but the EEG run from 0 to 1."""

    eeg_uv: Tensor
    suppressed: Tensor
    no_eeg: Tensor
    arousal: Tensor


def draw_families(faults: Faults, crops: int) -> Tensor:
    """`(crops, FAMILIES)`, True for those that a crop gets. It stays on the host, so that nothing waits for it."""
    chances = torch.tensor([getattr(faults, family) for family in FAMILIES], dtype=torch.float32, device="cpu")
    numbers = uniform(chances.expand(crops, -1), 0, 1, len(FAMILIES))
    # Suppression is so weak that anything added hides it, so there the added families are more frequent.
    is_added = torch.tensor([family in ADDED for family in FAMILIES], device="cpu")
    suppressed = numbers[:, FAMILIES.index("suppression"), None] < faults.suppression
    drawn = numbers < chances * (1 + 0.7 * (suppressed & is_added))
    muscle, amplifier = FAMILIES.index("muscle"), FAMILIES.index("amplifier")
    drawn[:, muscle] &= ~suppressed[:, 0]  # they would pull the label both ways
    # Weak muscle shows only on a quiet amplifier, so there the exchange is more frequent.
    drawn[:, amplifier] |= drawn[:, muscle] & (numbers[:, amplifier] < 1.4 * faults.amplifier)
    return drawn


def with_faults(eeg_uv: Tensor, drawn: Tensor, context: Context) -> Faulty:
    """Give each crop its families, in random forms and strengths. A join needs the label, and is made beforehand.

    Args:
        eeg_uv: `(crops, time)`, with no gap. Its ends are taken to meet, so leave a margin at each.
        drawn: As `draw_families` gives it.
        context: Its rate, its amplifier, and what may be planted where.
    """
    eeg_uv, sfreq = eeg_uv.clone(), context.sfreq
    suppressed, no_eeg, aroused = eeg_uv.new_zeros(3, *eeg_uv.shape)
    has_amplifier = sent(~drawn[:, FAMILIES.index("amplifier"), None], eeg_uv.device)
    for family, has_it in zip(FAMILIES, drawn.T, strict=True):
        if family == "join" or not has_it.any():
            continue
        crops = sent(has_it.nonzero()[:, 0], eeg_uv.device)
        chosen_uv = eeg_uv[crops]
        if family == "muscle":
            eeg_uv[crops], aroused[crops] = _aroused(chosen_uv, context.may_arouse[crops], context)
        elif family == "gain":
            eeg_uv[crops] = _at_another_size(chosen_uv, context.may_suppress[crops, -1:], sfreq)
        elif family == "suppression":
            eeg_uv[crops], suppressed[crops] = suppression.planted(
                chosen_uv, sfreq, context.may_suppress[crops], context.amplifier, has_amplifier[crops]
            )
        elif family == "interruption":
            eeg_uv[crops], within = devices.interrupted(chosen_uv, sfreq)
            suppressed[crops] *= 1 - within
        elif family == "no_eeg":
            eeg_uv[crops], no_eeg[crops] = _replaced(chosen_uv, context.may_suppress[crops, -1:], context)
        elif family in ADDED:
            weakening = suppressed[crops].amax(-1, keepdim=True) * uniform(chosen_uv, 0, 0.45)
            size_uv = log_uniform(chosen_uv, *ADDED[family]) * (1 - weakening)
            during = _sometimes(chosen_uv, _CHANGING_NOISE_SHARE if family in ("noise", "band") else _CHANGING_SHARE)
            eeg_uv[crops] = chosen_uv + size_uv * during * _signal(family, chosen_uv, context)
        else:
            eeg_uv[crops] = _through_device(family, chosen_uv, context)
    return Faulty(eeg_uv, suppressed * (1 - no_eeg), no_eeg, aroused)


def with_faults_in_channels(eeg_uv: Tensor, drawn: Tensor, context: Context, seed: int) -> Faulty:
    """`with_faults` for `(crops, channels, time)`. All channels draw from one `seed`, so that they share the truth.

    A fault may also come from one electrode. So in half of the crops whose families allow it, a channel is spared.
    """
    spoilt, count = [], eeg_uv.shape[1]
    for channel_uv in eeg_uv.unbind(1):
        with draws.seeded(seed, eeg_uv.device):
            spoilt.append(with_faults(channel_uv, drawn, context))
    if count == 1:
        return spoilt[0]._replace(eeg_uv=spoilt[0].eeg_uv[:, None])
    in_all = drawn[:, [FAMILIES.index(family) for family in _IN_EVERY_CHANNEL]].any(-1, keepdim=True)
    chosen = uniform(in_all.float(), 0, 2 * count).long()
    spared = (chosen == torch.arange(count, device="cpu")) & ~in_all
    spared = sent(spared[..., None], eeg_uv.device)
    return spoilt[0]._replace(eeg_uv=torch.where(spared, eeg_uv, torch.stack([one.eeg_uv for one in spoilt], 1)))


def _signal(family: str, like: Tensor, context: Context) -> Tensor:
    """Make a signal of this family for each crop, with a size of 1. If there are recorded ones, most are those."""
    if family not in context.recorded:
        return SOURCES[family](like, context.sfreq)
    share = _RECORDED_MUSCLE_SHARE if family == "muscle" else _RECORDED_SHARE
    return torch.where(chance(like, share), context.recorded[family].played(like), SOURCES[family](like, context.sfreq))


def _aroused(eeg_uv: Tensor, allowed: Tensor, context: Context) -> tuple[Tensor, Tensor]:
    muscle = _signal("muscle", eeg_uv, context)
    movement_uv = log_uniform(eeg_uv, 8, 80) * _signal("drift", eeg_uv, context)
    blinks_uv = log_uniform(eeg_uv, 20, 250) * chance(eeg_uv, 0.4) * _signal("eyes", eeg_uv, context)
    return arousal.planted(eeg_uv, context.sfreq, allowed, muscle, movement_uv + blinks_uv)


def _at_another_size(eeg_uv: Tensor, is_anaesthetised: Tensor, sfreq: float) -> Tensor:
    least_uv = _LEAST_WAKING_UV + (_LEAST_ANAESTHESIA_UV - _LEAST_WAKING_UV) * is_anaesthetised
    least_db = devices.gain_down_to(eeg_uv, sfreq, least_uv).clamp(min=_GAIN_DB[0])
    return eeg_uv * draws.amplitude(uniform(eeg_uv, least_db, _GAIN_DB[1]))


def _through_device(family: str, eeg_uv: Tensor, context: Context) -> Tensor:
    if family == "amplifier":
        return devices.other_amplifier(eeg_uv, context.sfreq, context.amplifier)
    if family == "filter":
        return devices.any_filter(eeg_uv, context.sfreq)
    if family == "digitiser":
        return devices.any_digitiser(eeg_uv, context.sfreq)
    return devices.with_losses(eeg_uv, context.sfreq, log_uniform(eeg_uv, 0.005, 0.15))


def _sometimes(like: Tensor, share: float) -> Tensor:
    """1 throughout or, in this share of the crops, only before or only after some moment."""
    time = draws.steps(like) / like.shape[-1]
    return ((time > uniform(like, 0.1, 0.9)) ^ chance(like, 0.3) | chance(like, 1 - share)).to(like.dtype)


def _replaced(eeg_uv: Tensor, may_suppress: Tensor, context: Context) -> tuple[Tensor, Tensor]:
    """A source with no EEG under it, over an amplifier's noise; or EEG in a wrong unit. And where that is."""
    sfreq = context.sfreq
    hiss_uv = sources.white_noise(eeg_uv, sfreq)
    kind = uniform(eeg_uv, 0, 1)
    source = torch.where(kind < 0.35, sources.periodic(eeg_uv, sfreq, _TOP_SEEN_HZ), _signal("heart", eeg_uv, context))
    # Weak noise alone is suppression in an anaesthetised patient. In a waking one, the lead has come off.
    loud_hiss_uv = 0.4 * hiss_uv * may_suppress.maximum(chance(eeg_uv, 0.75))
    source = torch.where(kind < 0.6, source, torch.where(kind < 0.64, sources.spikes(eeg_uv, sfreq), loud_hiss_uv))
    size_uv = 10 * log_uniform(eeg_uv, 1, 100) ** uniform(eeg_uv, 0.5, 1)  # more often weak, where it is harder to tell
    other_uv = size_uv * source + log_uniform(eeg_uv, 0.04, 3) * hiss_uv
    other_uv = torch.where(kind < 0.87, other_uv, eeg_uv * log_uniform(eeg_uv, 8, 100))
    where = _sometimes(eeg_uv, 0.6)
    return eeg_uv.lerp(other_uv, where), where
