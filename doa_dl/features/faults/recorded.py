"""Recorded artefacts as a source of faults: each crop plays one from a random place, at a speed of its own."""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import torch
from scipy import signal
from torch import Tensor

from doa_dl.features.faults import draws
from doa_dl.features.faults.draws import log_uniform, uniform
from doa_dl.recordings.artefacts import Artefact

_OVERSAMPLING = 8  # so that the nearest sample serves at any speed
_SPEEDS = (0.8, 1.25)
_SPEED_STEPS = 256
_SIZED_BY_PEAK = ("periodic", "heart", "eyes", "spikes")  # the others by their RMS, as the made-up ones are
_PEAK_QUANTILE = 0.999


class Recorded(NamedTuple):
    """The recordings of one family, end to end. Each has a size of 1, and is stored at a multiple of one rate."""

    samples: Tensor
    starts: Tensor
    lengths: Tensor

    @classmethod
    def of(cls, family: str, artefacts: Sequence[Artefact], sfreq: float) -> "Recorded":
        """Prepare the `artefacts` of a `family` for crops at `sfreq`."""
        parts = [_prepared(artefact, sfreq, family in _SIZED_BY_PEAK) for artefact in artefacts]
        lengths = torch.tensor([len(part) for part in parts])
        return cls(torch.from_numpy(np.concatenate(parts)), lengths.cumsum(0) - lengths, lengths)

    def to(self, device: torch.device) -> "Recorded":
        return Recorded._make(part.to(device) for part in self)

    def played(self, like: Tensor) -> Tensor:
        """Give each crop of `like` one recording, in a loop and of either polarity. All are drawn equally often."""
        chosen = uniform(like, 0, len(self.starts)).long().clamp(max=len(self.starts) - 1)
        lengths = self.lengths[chosen]
        first = (uniform(like, 0, 1) * lengths).long()
        # In whole numbers, since float32 is too coarse for the places in a long recording.
        stride = (log_uniform(like, *_SPEEDS) * _OVERSAMPLING * _SPEED_STEPS).long()
        advance = torch.arange(like.shape[-1], device=like.device) * stride // _SPEED_STEPS
        places = self.starts[chosen] + (first + advance) % lengths
        return draws.normal(like).sign() * self.samples[places]


def recorded_for(artefacts: Mapping[str, Sequence[Artefact]], sfreq: float) -> dict[str, Recorded]:
    """Prepare the artefacts of each family for crops at `sfreq`."""
    return {family: Recorded.of(family, found, sfreq) for family, found in artefacts.items() if found}


def _prepared(artefact: Artefact, sfreq: float, by_peak: bool) -> np.ndarray:
    ratio = Fraction(sfreq / artefact.sfreq).limit_denominator(1000)
    # Less the line between its ends, so that the loop has no step.
    samples = artefact.samples - np.linspace(artefact.samples[0], artefact.samples[-1], len(artefact.samples))
    samples = signal.resample_poly(samples - samples.mean(), ratio.numerator, ratio.denominator, padtype="wrap")
    samples = signal.resample_poly(samples, _OVERSAMPLING, 1, padtype="wrap")
    size = np.quantile(np.abs(samples), _PEAK_QUANTILE) if by_peak else samples.std()
    return (samples / size).astype(np.float32)
