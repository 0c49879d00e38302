"""Which faults each training crop gets, and how strong they are."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from doa_dl.features.faults import devices, draws, sources
from doa_dl.features.faults.draws import chance, log_uniform, uniform
from doa_dl.features.faults.suppression import planted
from doa_dl.recordings.amplifier import Amplifier
from doa_dl.settings.sections import FAMILIES, Faults

Source = Callable[[Tensor, float], Tensor]
# Each added family, with its least and its greatest size in µV.
ADDED: dict[str, tuple[Source, float, float]] = {
    "noise": (sources.broad_noise, 0.4, 5),
    "band": (sources.narrow_noise, 0.7, 12),
    "drift": (sources.drift, 5, 200),
    "periodic": (sources.periodic, 1.5, 50),
    "heart": (sources.heart, 7, 110),
    "muscle": (sources.muscle, 1.5, 15),
    "eyes": (sources.eyes, 20, 250),
    "spikes": (sources.spikes, 10, 400),
    "cautery": (sources.cautery, 8, 400),
}
_IN_EVERY_CHANNEL = ("amplifier", "gain", "suppression", "no_eeg", "filter", "digitiser", "loss")


class Faulty(NamedTuple):
    """Crops with faults, and the truth about them."""

    eeg_uv: Tensor  # (crops, time)
    suppressed: Tensor  # (crops, time), from 0 to 1
    no_eeg: Tensor  # (crops, time), from 0 to 1


def draw_families(faults: Faults, crops: int) -> Tensor:
    """`(crops, FAMILIES)`, True for those that a crop gets. It stays on the host, so that nothing waits for it."""
    chances = torch.tensor([getattr(faults, family) for family in FAMILIES], device="cpu")
    numbers = torch.rand(crops, len(FAMILIES), device="cpu")
    # Suppression is so weak that anything added hides it, so there the added families are more frequent.
    is_added = torch.tensor([family in ADDED for family in FAMILIES], device="cpu")
    suppressed = numbers[:, FAMILIES.index("suppression"), None] < faults.suppression
    return numbers < chances * (1 + (suppressed & is_added) / 2)


def with_faults(eeg_uv: Tensor, sfreq: float, drawn: Tensor, anaesthetised: Tensor, amplifier: Amplifier) -> Faulty:
    """Give each crop its families, in random forms and strengths. A join needs the label, and is made beforehand.

    Args:
        eeg_uv: `(crops, time)`, with no gap. Its ends are taken to meet, so leave a margin at each.
        sfreq: Its rate.
        drawn: As `draw_families` gives it.
        anaesthetised: Like the EEG, and 1 where suppression may be planted.
        amplifier: The one that recorded it.
    """
    eeg_uv, suppressed, no_eeg = eeg_uv.clone(), torch.zeros_like(eeg_uv), torch.zeros_like(eeg_uv)
    for family, has_it in zip(FAMILIES, drawn.T, strict=True):
        if family != "join" and has_it.any():
            crops = has_it.nonzero()[:, 0].to(eeg_uv.device, non_blocking=True)
            if family == "suppression":
                eeg_uv[crops], suppressed[crops] = planted(eeg_uv[crops], sfreq, anaesthetised[crops])
            elif family == "no_eeg":
                eeg_uv[crops], no_eeg[crops] = _replaced(eeg_uv[crops], sfreq)
            else:
                eeg_uv[crops] = _worsened(
                    family, eeg_uv[crops], sfreq, amplifier, suppressed[crops].amax(-1, keepdim=True)
                )
    return Faulty(eeg_uv, suppressed * (1 - no_eeg), no_eeg)


def with_faults_in_channels(
    eeg_uv: Tensor, sfreq: float, drawn: Tensor, anaesthetised: Tensor, amplifier: Amplifier
) -> Faulty:
    """`with_faults` for `(crops, channels, time)`. All channels draw alike, so that they share the truth.

    A fault may also come from one electrode. So in half of the crops whose families allow it, a channel is spared.
    """
    spoilt, count = [], eeg_uv.shape[1]
    for place, channel in enumerate(eeg_uv.unbind(1)):
        with torch.random.fork_rng([eeg_uv.device] * eeg_uv.is_cuda, enabled=place < count - 1):
            spoilt.append(with_faults(channel, sfreq, drawn, anaesthetised, amplifier))
    if count == 1:
        return spoilt[0]._replace(eeg_uv=spoilt[0].eeg_uv[:, None])
    in_all = drawn[:, [FAMILIES.index(family) for family in _IN_EVERY_CHANNEL]].any(-1, keepdim=True)
    spared = (torch.randint(2 * count, in_all.shape, device="cpu") == torch.arange(count, device="cpu")) & ~in_all
    spared = spared[..., None].to(eeg_uv.device, non_blocking=True)
    return spoilt[0]._replace(eeg_uv=torch.where(spared, eeg_uv, torch.stack([own.eeg_uv for own in spoilt], 1)))


def _worsened(family: str, eeg_uv: Tensor, sfreq: float, amplifier: Amplifier, has_suppression: Tensor) -> Tensor:
    if family in ADDED:
        source, least_uv, most_uv = ADDED[family]
        size_uv = log_uniform(eeg_uv, least_uv, most_uv) * (1 - has_suppression * uniform(eeg_uv, 0, 0.7))
        return eeg_uv + size_uv * _sometimes(eeg_uv, 0.25) * source(eeg_uv, sfreq)
    if family == "amplifier":
        return devices.other_amplifier(eeg_uv, sfreq, amplifier)
    if family == "gain":
        return eeg_uv * draws.amplitude(uniform(eeg_uv, -10, 5) + uniform(eeg_uv, -6, 6))
    if family == "filter":
        return devices.any_filter(eeg_uv, sfreq)
    if family == "digitiser":
        return devices.any_digitiser(eeg_uv, sfreq)
    return devices.with_losses(eeg_uv, sfreq, log_uniform(eeg_uv, 0.005, 0.15))


def _sometimes(like: Tensor, share: float) -> Tensor:
    """1 throughout or, in this share of the crops, only before or only after some moment."""
    time = draws.steps(like) / like.shape[-1]
    return ((time > uniform(like, 0.1, 0.9)) ^ chance(like, 0.3) | chance(like, 1 - share)).to(like.dtype)


def _replaced(eeg_uv: Tensor, sfreq: float) -> tuple[Tensor, Tensor]:
    """A source with no EEG under it, over an amplifier's noise; or EEG in a wrong unit. And where that is."""
    hiss_uv = sources.white_noise(eeg_uv, sfreq)
    kind = uniform(eeg_uv, 0, 1)
    source = torch.where(kind < 0.45, sources.periodic(eeg_uv, sfreq), sources.heart(eeg_uv, sfreq))
    source = torch.where(kind < 0.65, source, torch.where(kind < 0.72, sources.spikes(eeg_uv, sfreq), 0.2 * hiss_uv))
    other_uv = log_uniform(eeg_uv, 10, 1000) * source + log_uniform(eeg_uv, 0.02, 3) * hiss_uv
    other_uv = torch.where(kind < 0.87, other_uv, eeg_uv * log_uniform(eeg_uv, 8, 100))
    where = _sometimes(eeg_uv, 0.6)
    return eeg_uv.lerp(other_uv, where), where
