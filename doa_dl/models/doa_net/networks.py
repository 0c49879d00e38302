"""The two networks of a member of doa_net. Both read rows of one second, in blocks of five, as `past` describes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from doa_dl.features.faults.suppression import RATIO_WINDOW_S
from doa_dl.models.doa_net.members import member_layers
from doa_dl.models.doa_net.past import BLOCK_S, Averages, Blocks
from doa_dl.models.trends import lag_weights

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


def _box(span: float) -> Tensor:
    return (span - torch.arange(int(span) + 1)).clamp(0, 1)[None] / span


def _lags(shape: Shape) -> Averages:
    lags = [lag_s / BLOCK_S for lag_s in shape.lags_s]
    return Averages(lag_weights(lags, -(-shape.memory_s // BLOCK_S), 1.5 / BLOCK_S).T)


def _for_each(members: int, series: Tensor) -> Tensor:
    return series.expand(members, -1, -1, -1)


def _weighted(weight: Tensor, values: Tensor) -> Tensor:
    return torch.cat([weight, weight * values], -1)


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

    def forward(self, rows: Tensor, there: Tensor, past: Blocks) -> Tensor:
        """From `(1, time, batch, inputs)`, and 1 where a row is `there`, to each step's index and early index."""
        spreads = self.shape.spreads
        if self.context is not None:
            rows = torch.cat([rows, rows - past.average(self.context, _weighted(there, rows), 1)[1][..., 0, :]], -1)
        encoded = self.encoder(_for_each(self.shape.members, rows))
        trust, codes = there * _trust(encoded[..., :1], self.shape.gated), encoded[..., 1:]
        codes = torch.cat([codes, codes[..., :spreads].square()], -1) if spreads else codes
        weight, means = past.average(self.lags, past.means(_weighted(trust, codes)))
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

    def forward(self, rows: Tensor, there: Tensor, past: Blocks) -> FaultReading:
        """As for the `CleanReader`."""
        members, inputs = self.shape.members, self.shape.inputs
        codes = past.means(there * self.seconds(_for_each(members, rows)))
        sums = torch.cat([_for_each(members, past.means(_weighted(there, rows))), codes], -1)
        there = sums[..., :1]
        blocks = sums[..., 1:] / there.clamp(min=1 / BLOCK_S)
        heard, usual = (part[..., 0, :] for part in past.average(self.context, sums))
        found = self.restorer(torch.cat([heard, blocks - usual, usual], -1))
        changes, suppressed, faults = found.split([inputs, 1, _FAULT_CODES], -1)
        restored, suppressed = blocks[..., :inputs] + changes / 2, 2 * suppressed - 3

        encoded = self.encoder(torch.cat([restored, blocks[..., inputs:], faults], -1))
        trust = there * _trust(encoded[..., :1], self.shape.gated)
        pooled = torch.cat(past.average(self.lags, _weighted(trust, encoded[..., 1:])), -1).flatten(-2)
        share = past.average(self.ratio, _weighted(there, suppressed.detach().sigmoid()))[1][..., 0, :]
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
