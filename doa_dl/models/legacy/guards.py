"""Rules around doa_net for what its training data cannot teach: suppression, and input that it should not read."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from doa_dl.features.legacy import levels, signs
from doa_dl.features.legacy.levels import WEAK_DB, WINDOW_S
from doa_dl.features.peaks import STRETCH_LAGS_S, STRETCHES_PER_S, peak_column
from doa_dl.models.inference import State

_SUPPRESSED_UV = 5.0
# For each of `signs.ODDITIES`. Sines, pulses and saws pass one of them by far; EEG does so for seconds at a time.
_ODD_ABOVE = (11.5, 32.0, 0.92, 0.8, 2.6)
_LOUDER_THAN_TRAINING_DB = 9.0
_LATELY_ROWS, _MOST = 15, 0.7
_NOTES = ("rows", "strange", "some", "whole", "sound", "whole_db", "whole_tilt_db", "sound_db")
# Fast levels, as `levels` defines them.
_LOW_VOLTAGE_DB = 0.0  # the weakest training patient has this under anaesthesia
_SUPPRESSED_TILT_DB = 3.5  # of theta over the fast level: suppression falls steadily, and waking EEG is flatter
# Under that, a reading between anaesthesia and waking is not trusted: from the first figure to the second or, as the
# signal gets weaker, to the third.
_LOW_VOLTAGE_BLANK = (57, 70, 77)
_AWAKE_BURSTS = 68  # suppression does not come between seconds that read as waking


def follow_suppression(bis: Tensor, suppressed_percent: Tensor) -> Tensor:
    """Blend into 50 - ratio / 2 between ratios of 10 and 50%, as BIS does, but never upwards.

    A rule and not something learnt, since the training data holds almost no suppression.
    """
    share = ((suppressed_percent - 10) / 40).clamp(0, 1)
    return torch.minimum(bis, bis + share * (50 - suppressed_percent / 2 - bis))


class Verdict(NamedTuple):
    """What a guard makes of each row. All are `(batch, rows)`."""

    quiet: Tensor  # its window holds some suppression
    odd: Tensor  # its window is not like EEG
    suppressed_percent: Tensor
    unfamiliar: Tensor  # most of the last rows were odd, or too weak to judge
    voltage_db: Tensor  # the mean fast level of the last half minute, without its suppression
    unclear: Tensor  # what counts as suppression could be low-voltage waking
    unbroken: Tensor  # no burst has come lately

    def declines(self, bis: Tensor) -> Tensor:
        """Where no index is given, if the network reads `bis` from the seconds that are not suppressed."""
        intermittent = (self.suppressed_percent > 10) & (self.suppressed_percent < 90)
        lowest, highest, at_weakest = _LOW_VOLTAGE_BLANK
        short_db = _LOW_VOLTAGE_DB - self.voltage_db
        borderline = (short_db > 0) & (bis > lowest) & (bis < (highest + 2 * short_db).clamp(max=at_weakest))
        in_doubt = (self.unclear & self.unbroken) | (intermittent & (bis > _AWAKE_BURSTS))
        return self.unfamiliar | in_doubt | (borderline & (self.suppressed_percent < 50))


def _trailing(trail: Tensor, news: Tensor) -> tuple[Tensor, Tensor]:
    """For each new row, it and those before as `(batch, rows, columns, WINDOW_S)`; and the next trail."""
    extended = torch.cat([trail, news.to(trail.dtype)], dim=1)
    return extended.unfold(1, WINDOW_S, 1), extended[:, news.shape[1] :]


def ratio_percent(quiet: Tensor, seconds: Tensor) -> Tensor:
    """`quiet` `(..., stretches)` is 1 for each quiet stretch, oldest first; only its last `seconds` were recorded."""
    padded, size = functional.pad(quiet, (0, STRETCHES_PER_S - 1)), quiet.shape[-1]
    covered = torch.stack([padded[..., later : later + size] for later in range(STRETCHES_PER_S)]).amax(0)
    return (100 * covered.sum(-1) / (STRETCHES_PER_S * seconds)).clamp(max=100)


def _ratio(stretches: Tensor, there: Tensor) -> Tensor:
    return ratio_percent(stretches.transpose(2, 3).flatten(2), there.sum(-1))


class PeakGuard(nn.Module):
    """For `features=broadband`: a stretch within ±5 µV is suppressed, and no input is declined."""

    columns = tuple(peak_column(lag_s) for lag_s in STRETCH_LAGS_S)

    def initial_state(self, like: Tensor, batch_size: int) -> State:
        """Whether each of the last rows was there, and its quiet stretches."""
        return (like.new_zeros(batch_size, WINDOW_S - 1, 1 + STRETCHES_PER_S),)

    def adapt(self, features: np.ndarray) -> None:
        """It has nothing to learn."""

    def bounded(self, bis: Tensor, verdict: Verdict) -> Tensor:
        """The network's reading, as it is."""
        return bis

    def screen(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Which rows of a training crop are quiet, and which odd."""
        quiet = (features <= _SUPPRESSED_UV).any(-1)
        return quiet, torch.zeros_like(quiet)

    def forward(self, features: Tensor, state: State) -> tuple[Verdict, State]:
        quiet = features <= _SUPPRESSED_UV
        never = torch.zeros_like(quiet[..., 0])
        past, trail = _trailing(state[0], torch.cat([~never[..., None], quiet[..., 1:]], dim=-1))
        percent = _ratio(past[:, :, 1:], past[:, :, 0])
        return Verdict(quiet.any(-1), never, percent, never, torch.zeros_like(percent), never, never), (trail,)


class SpectralGuard(nn.Module):
    """For `features=portable`: the suppression of `levels`, and the grounds for `unfamiliar`."""

    columns = tuple(signs.COLUMNS)
    odd_above: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("odd_above", torch.tensor(_ODD_ABOVE))

    def initial_state(self, like: Tensor, batch_size: int) -> State:
        """What `forward` notes of each of the last rows, and the patient's recent level."""
        trail = like.new_zeros(batch_size, WINDOW_S - 1, len(_NOTES) + STRETCHES_PER_S)
        return trail, functional.pad(like.new_full((batch_size, 1), levels.FIRST_LEVEL_DB), (0, 1))

    def adapt(self, features: np.ndarray) -> None:
        """Raise the limit of size for these training rows: to a model of children, their large EEG is familiar."""
        usual_db = float(np.median(features[:, self.columns.index(signs.ODDITIES[0])]))
        self.odd_above[0] = max(float(self.odd_above[0]), usual_db + _LOUDER_THAN_TRAINING_DB)

    def bounded(self, bis: Tensor, verdict: Verdict) -> Tensor:
        """The network's reading, which from a few bursts alone may be far under anything that it was taught."""
        return bis.maximum(verdict.suppressed_percent / 2)

    def screen(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Which rows of a training crop are quiet, and which odd. A crop has no past, so its level alone decides."""
        quiet = (features[..., : len(STRETCH_LAGS_S)] < WEAK_DB).any(-1)
        return quiet, (features[..., -len(_ODD_ABOVE) :] > self.odd_above).any(-1)

    def forward(self, features: Tensor, state: State) -> tuple[Verdict, State]:
        stretches = len(STRETCH_LAGS_S)
        fast_db, gamma_db, theta_db, oddities = features.split([stretches, stretches, 1, len(_ODD_ABOVE)], dim=-1)
        newest_db, odd = fast_db[..., -1], (oddities > self.odd_above).any(-1)
        quiet, recent = _quiet_stretches(fast_db, gamma_db, odd, state[1])
        some, whole = quiet.any(-1), quiet.all(-1)
        # With no fall to show that it is suppression, so weak a signal might be anything.
        weak = (newest_db < WEAK_DB) & ~some
        sound = ~(some | odd | weak)
        notes = {
            "rows": torch.ones_like(odd),
            "strange": odd | weak,
            "some": some,
            "whole": whole,
            "sound": sound,
            "whole_db": whole * newest_db,
            "whole_tilt_db": whole * (theta_db[..., 0] - newest_db),
            "sound_db": sound * newest_db.clamp(max=_LOW_VOLTAGE_DB + 1.5),  # a loud second must not hide the rest
        }
        news = torch.stack([notes[name].to(fast_db) for name in _NOTES], dim=-1)
        past, trail = _trailing(state[0], torch.cat([news, quiet[..., 1:].to(fast_db)], dim=-1))
        lately, half_minute, minute = (
            dict(zip(_NOTES, past[:, :, : len(_NOTES), -rows:].sum(-1).unbind(-1), strict=True))
            for rows in (_LATELY_ROWS, 30, WINDOW_S)
        )
        verdict = Verdict(
            quiet=some | weak,
            odd=odd,
            suppressed_percent=_ratio(past[:, :, len(_NOTES) :], past[:, :, 0]),
            # The second keeps the blank until as much EEG has come back as a cold start waits for.
            unfamiliar=(lately["strange"] > _MOST * lately["rows"]) | (minute["strange"] > 0.85 * minute["rows"]),
            voltage_db=half_minute["sound_db"] / half_minute["sound"].clamp(min=1),
            unclear=(minute["whole_db"] >= minute["whole"] * WEAK_DB)
            & (minute["whole_tilt_db"] <= minute["whole"] * _SUPPRESSED_TILT_DB),
            unbroken=lately["some"] > _MOST * lately["rows"],
        )
        return verdict, (trail, recent)


def _quiet_stretches(fast_db: Tensor, gamma_db: Tensor, odd: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
    """Which of `(batch, rows, stretches)` are quiet. `state` is the recent level and share of quiet, `(batch, 2)`."""
    # The recent level above which each stretch is quiet.
    needed_db = fast_db + levels.FALL_DB + levels.FALL_PER_DB * (fast_db - WEAK_DB).clamp(min=0)
    needed_db = torch.where((fast_db < levels.LOW_DB) & (gamma_db < levels.MUSCLE_DB), needed_db, torch.inf)
    newest_db = fast_db[..., -1]
    counts = (~odd & (newest_db >= WEAK_DB)).to(fast_db)
    down_db, up_db = (step_db * counts for step_db in levels.LEVEL_STEPS_DB)
    up_db = up_db * (newest_db - gamma_db[..., -1] > levels.ORDINARY_TILT_DB)
    (level_db, share), levels_db = state.unbind(-1), []
    for newest, needed, down, up in zip(
        *(series.T for series in (newest_db, needed_db[..., -1], down_db, up_db)), strict=True
    ):
        levels_db.append(level_db)
        share = share + levels.LEVEL_SHARE * ((level_db > needed).to(share) - share)
        step_db = (newest - level_db).clamp(down * (share < levels.HELD_FROM_SHARE), up)
        level_db = level_db + levels.LEVEL_SHARE * step_db
    return torch.stack(levels_db, dim=1)[..., None] > needed_db, torch.stack([level_db, share], dim=-1)
