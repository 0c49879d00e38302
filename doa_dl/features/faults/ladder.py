"""Each fault by itself at rising strengths, for `doa-dl stress`."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from doa_dl.features.faults import devices, draws, sources
from doa_dl.features.faults.mixture import SOURCES, Source
from doa_dl.features.faults.recorded import Recorded
from doa_dl.recordings.artefacts import Artefact

_MARGIN_S = 20
_STEEP_ORDER, _GENTLE_ORDER = 8, 2


class Ladder(NamedTuple):
    """A greater strength is always worse."""

    unit: str
    strengths: tuple[float, ...]
    apply: Callable[[Tensor, float, float], Tensor]  # the EEG, its rate and a strength


def _adding(source: Source) -> Callable[[Tensor, float, float], Tensor]:
    return lambda eeg_uv, sfreq, size_uv: eeg_uv + size_uv * source(eeg_uv, sfreq)


def _low_pass(eeg_uv: Tensor, sfreq: float, lost_hz: float) -> Tensor:
    hz = draws.frequencies_hz(eeg_uv, sfreq)
    return draws.filtered(eeg_uv, devices.low_pass(hz, draws.TOP_HZ - lost_hz, _STEEP_ORDER))


def _high_pass(eeg_uv: Tensor, sfreq: float, corner_hz: float) -> Tensor:
    return draws.filtered(eeg_uv, devices.low_pass(draws.frequencies_hz(eeg_uv, sfreq), corner_hz, -_GENTLE_ORDER))


_RMS, _PEAK = "µV RMS", "µV peak"
LADDERS = {
    "white_noise": Ladder(_RMS, (1, 2, 3, 5), _adding(sources.white_noise)),
    **{
        family: Ladder(unit, strengths, _adding(SOURCES[family]))
        for family, unit, strengths in (
            ("noise", _RMS, (1, 2, 4)),
            ("band", _RMS, (2, 5, 15)),
            ("drift", _RMS, (20, 60, 200)),
            ("periodic", _PEAK, (5, 15, 50)),
            ("heart", _PEAK, (20, 50, 150)),
            ("muscle", _RMS, (2, 5, 15)),
            ("eyes", _PEAK, (30, 100, 300)),
            ("spikes", _PEAK, (30, 100, 400)),
            ("cautery", _RMS, (20, 100, 400)),
        )
    },
    "low_pass": Ladder(f"Hz lost under {draws.TOP_HZ} Hz", (10, 20, 25), _low_pass),
    "high_pass": Ladder("Hz", (1, 3, 6), _high_pass),
    "low_gain": Ladder("times too weak", (2, 4, 8), lambda eeg_uv, _, times: eeg_uv / times),
    "high_gain": Ladder("times too strong", (2, 3, 10), lambda eeg_uv, _, times: eeg_uv * times),
    "digitiser": Ladder("µV a step", (2, 5, 10), lambda eeg_uv, _, step_uv: devices.quantised(eeg_uv, step_uv)),
    "jitter": Ladder("ms", (1, 2, 5), devices.jittered),
    "loss": Ladder(
        "% of packets", (1, 5, 15), lambda eeg_uv, sfreq, lost: devices.with_losses(eeg_uv, sfreq, lost / 100)
    ),
}


class _Playing:
    """A source of recorded artefacts. They are prepared once for each rate."""

    def __init__(self, family: str, artefacts: Sequence[Artefact]) -> None:
        self._prepared = cache(partial(Recorded.of, family, artefacts))

    def __call__(self, like: Tensor, sfreq: float) -> Tensor:
        return self._prepared(sfreq).played(like)


def ladders_with(artefacts: Mapping[str, Sequence[Artefact]]) -> dict[str, Ladder]:
    """Return `LADDERS`, and one such as `recorded_heart` for each family of these `artefacts`."""
    ladders = dict(LADDERS)
    for family, found in artefacts.items():
        ladders[f"recorded_{family}"] = LADDERS[family]._replace(apply=_adding(_Playing(family, found)))
    return ladders


def with_fault(eeg_uv: np.ndarray, sfreq: float, ladder: Ladder, strength: float, seed: int) -> np.ndarray:
    """Add one fault to a whole recording's EEG. `seed` gives it one form at every strength. Gaps stay gaps."""
    there, places = np.isfinite(eeg_uv), np.arange(len(eeg_uv))
    filled_uv = np.interp(places, places[there], eeg_uv[there] - np.median(eeg_uv[there]))
    margin = round(_MARGIN_S * sfreq)
    size = 2 * fft.next_fast_len(len(eeg_uv) // 2 + margin + 1, real=True)
    padded = torch.from_numpy(np.pad(filled_uv, (margin, size - margin - len(eeg_uv)), "edge")).float()
    with draws.seeded(seed, padded.device):
        worse_uv = ladder.apply(padded[None], sfreq, strength)[0].numpy()
    return np.where(there, worse_uv[margin:][: len(eeg_uv)], np.nan)
