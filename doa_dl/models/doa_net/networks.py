"""The two networks of a member of doa_net. Both read rows of one second, and answer after each block of five.

Series are `(members, time, batch, channels)`, so that an average over time is one matrix product. The channel in front
of an average is its weight, which is 0 before the first row.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from doa_dl.features.faults.suppression import RATIO_WINDOW_S
from doa_dl.models.doa_net.members import member_layers
from doa_dl.models.trends import LEAST_WEIGHT, lag_weights

BLOCK_S = 5
CONTEXT_BLOCKS = 8  # with which a block is compared
_SECOND_CODES, _FAULT_CODES = 16, 16
_LEAST_VARIANCE = 0.01


@dataclass(frozen=True)
class Shape:
    """The arguments of `DoaNet` that shape its networks, and the number of their `inputs`."""

    members: int
    inputs: int
    hidden_size: int
    code_size: int
    lags_s: Sequence[float]
    memory_s: int
    gated: bool
    dropout: float
    context_s: int
    spreads: int

    @property
    def narrow_size(self) -> int:
        """Of the layers that run each second, and so cost most."""
        return max(1, self.hidden_size * 3 // 8)


class Averages(nn.Module):
    """Weighted means of the past. `weights` is `(averages, ages)`; the result has them on an axis before the last."""

    weights: Tensor

    def __init__(self, weights: Tensor) -> None:
        super().__init__()
        self.register_buffer("weights", functional.pad(weights, (0, 1)), persistent=False)  # 0 for all out of reach

    def forward(self, weight: Tensor, weighted: Tensor) -> tuple[Tensor, Tensor]:
        """From each step's `weight` and values times it, to each average's weight and means."""
        series, reach = torch.cat([weight, weighted], -1), self.weights.shape[1] - 1
        times = torch.arange(series.shape[1], dtype=torch.int32, device=series.device)
        ages = times[:, None] - times
        places = torch.where((ages >= 0) & (ages < reach), ages, reach)
        table = self.weights.index_select(1, places.flatten()).reshape(-1, len(times))
        sums = (table @ series.flatten(2)).reshape(len(series), -1, *series.shape[1:]).permute(0, 2, 3, 1, 4)
        return sums[..., :1], sums[..., 1:] / (sums[..., :1] + LEAST_WEIGHT)


def _box(span: float) -> Tensor:
    return (span - torch.arange(int(span) + 1)).clamp(0, 1)[None] / span


def _lags(shape: Shape) -> Averages:
    lags = [lag_s / BLOCK_S for lag_s in shape.lags_s]
    return Averages(lag_weights(lags, -(-shape.memory_s // BLOCK_S), 1.5 / BLOCK_S).T)


def block_means(rows: Tensor) -> Tensor:
    """Over each `BLOCK_S` rows of `(..., time, batch, channels)`."""
    return rows.unflatten(-3, (-1, BLOCK_S)).mean(-3)


def _for_each(members: int, series: Tensor) -> Tensor:
    return series.expand(members, -1, -1, -1)


def _trust(gate: Tensor, gated: bool) -> Tensor:
    return (2 * gate + 1).sigmoid() if gated else torch.ones_like(gate)


class CleanReader(nn.Module):
    """It is taught on clean EEG alone, and so keeps to the fine signs that carry over best to a new patient."""

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.shape, self.lags = shape, _lags(shape)
        self.context = Averages(_box(shape.context_s)) if shape.context_s else None
        inputs, pooled = shape.inputs * (1 + bool(shape.context_s)), 1 + shape.code_size + shape.spreads
        self.encoder = member_layers(shape.members, inputs, shape.narrow_size, 1 + shape.code_size)
        self.head = member_layers(
            shape.members, len(shape.lags_s) * pooled, shape.narrow_size, 2, dropout=shape.dropout
        )

    def forward(self, rows: Tensor, there: Tensor) -> Tensor:
        """From `(1, time, batch, inputs)`, and 1 where a row is `there`, to each block's index and early index."""
        spreads = self.shape.spreads
        if self.context is not None:
            rows = torch.cat([rows, rows - self.context(there, there * rows)[1][..., 0, :]], -1)
        encoded = self.encoder(_for_each(self.shape.members, rows))
        trust, codes = there * _trust(encoded[..., :1], self.shape.gated), encoded[..., 1:]
        codes = torch.cat([codes, codes[..., :spreads].square()], -1) if spreads else codes
        weight, means = self.lags(block_means(trust), block_means(trust * codes))
        if spreads:
            variances = means[..., -spreads:] - means[..., :spreads].square()
            means = torch.cat([means[..., :-spreads], variances.clamp(min=_LEAST_VARIANCE).sqrt()], -1)
        return self.head(torch.cat([weight, means], -1).flatten(-2))


class FaultReading(NamedTuple):
    """All are `(members, blocks, batch, 1)`, unless they say otherwise. Those of the label are standardised."""

    indices: Tensor  # 2: the index and the early index
    reaches: Tensor  # 2: from the index down to its 5% quantile, and up to its 95%
    is_clean: Tensor  # a logit
    no_eeg: Tensor  # a logit
    suppression_ratio: Tensor  # from 0 to 1
    suppressed: Tensor  # the logit of the share of this block
    restored: Tensor  # inputs: the block's features without its faults


class FaultReader(nn.Module):
    """It sets each block beside the last few, restores its features, and reads those."""

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.shape, self.lags = shape, _lags(shape)
        self.context, self.ratio = Averages(_box(CONTEXT_BLOCKS)), Averages(_box(RATIO_WINDOW_S / BLOCK_S))
        members, hidden, block = shape.members, shape.hidden_size, shape.inputs + _SECOND_CODES
        self.seconds = member_layers(members, shape.inputs, shape.narrow_size, _SECOND_CODES)
        self.restorer = member_layers(members, 2 * block + 1, hidden, hidden, shape.inputs + 1 + _FAULT_CODES)
        self.encoder = member_layers(members, block + _FAULT_CODES, shape.narrow_size, 1 + shape.code_size)
        pooled = len(shape.lags_s) * (1 + shape.code_size) + 1
        self.head = member_layers(members, pooled, hidden, shape.narrow_size, 7, dropout=shape.dropout)

    def forward(self, rows: Tensor, there: Tensor) -> FaultReading:
        """As for the `CleanReader`."""
        members, inputs = self.shape.members, self.shape.inputs
        codes = block_means(there * self.seconds(_for_each(members, rows)))
        sums = torch.cat([_for_each(members, block_means(there * rows)), codes], -1)
        there = _for_each(members, block_means(there))
        blocks = sums / there.clamp(min=1 / BLOCK_S)
        heard, usual = (part[..., 0, :] for part in self.context(there, sums))
        found = self.restorer(torch.cat([heard, blocks - usual, usual], -1))
        changes, suppressed, faults = found.split([inputs, 1, _FAULT_CODES], -1)
        restored, suppressed = blocks[..., :inputs] + changes / 2, 2 * suppressed - 3

        encoded = self.encoder(torch.cat([restored, blocks[..., inputs:], faults], -1))
        trust = there * _trust(encoded[..., :1], self.shape.gated)
        pooled = torch.cat(self.lags(trust, trust * encoded[..., 1:]), -1).flatten(-2)
        share = self.ratio(there, there * suppressed.detach().sigmoid())[1][..., 0, :]
        indices, reaches, is_clean, no_eeg, more = self.head(torch.cat([pooled, 6 * share], -1)).split(
            [2, 2, 1, 1, 1], -1
        )
        return FaultReading(
            indices,
            functional.softplus(reaches - 1),
            2 * is_clean,
            2 * no_eeg - 3,
            share + more / 5,
            suppressed,
            restored,
        )
