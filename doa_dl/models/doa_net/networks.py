"""The two networks of a member of doa_net. Both read rows of one second, in blocks of five, as `past` describes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from doa_dl.features.faults.suppression import RATIO_WINDOW_S
from doa_dl.models.doa_net.past import BLOCK_S, Averages, Blocks, box
from doa_dl.models.members import member_layers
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
    baseline_inputs: int
    marks_suppression: bool
    learns_waking: bool

    @property
    def narrow_size(self) -> int:
        """Of the layers that run each second, and so cost most."""
        return max(1, self.hidden_size * 3 // 8)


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
        self.context = Averages(box(shape.context_s)) if shape.context_s else None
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
    arousal: Tensor  # the logit of this block's arousal
    restored: Tensor  # inputs: the block's features without its faults
    mark: Tensor | None  # the logit that the newest second is suppressed, if it `marks_suppression`
    waking: Tensor | None  # the logit that BIS is 70 or more, if it `learns_waking`


class FaultReader(nn.Module):
    """It sets each block beside the last few, restores its features, and reads those."""

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.shape, self.lags = shape, _lags(shape)
        self.context, self.ratio = Averages(box(CONTEXT_BLOCKS)), Averages(box(RATIO_WINDOW_S / BLOCK_S))
        members, hidden, block = shape.members, shape.hidden_size, shape.inputs + _SECOND_CODES
        self.seconds = member_layers(members, shape.inputs, shape.narrow_size, _SECOND_CODES)
        restorer_inputs = 2 * block + 1 + shape.baseline_inputs
        self.restorer = member_layers(members, restorer_inputs, hidden, hidden, shape.inputs + 1 + _FAULT_CODES)
        encoder_inputs = block + _FAULT_CODES + shape.baseline_inputs
        self.encoder = member_layers(members, encoder_inputs, shape.narrow_size, 1 + shape.code_size)
        pooled = len(shape.lags_s) * (1 + shape.code_size) + 1
        self.head = member_layers(
            members, pooled, hidden, shape.narrow_size, 7 + shape.learns_waking, dropout=shape.dropout
        )
        marker_inputs = shape.inputs + _FAULT_CODES + shape.baseline_inputs + 2
        self.marker = member_layers(members, marker_inputs, shape.narrow_size, 1) if shape.marks_suppression else None

    def forward(self, rows: Tensor, there: Tensor, baseline: list[Tensor], past: Blocks) -> FaultReading:
        """As for the `CleanReader`. `baseline` holds the inputs of a `Baseline` at each step, or is empty."""
        members = self.shape.members
        baseline = [_for_each(members, part) for part in baseline]
        sums, features, codes = self._blocks(rows, there, past)
        restored, suppressed, faults = self._restored(sums, features, codes, baseline, past)

        encoded = self.encoder(torch.cat([restored, codes, faults, *baseline], -1))
        trust = sums[..., :1] * _trust(encoded[..., :1], self.shape.gated)
        pooled = torch.cat(past.average(self.lags, _weighted(trust, encoded[..., 1:])), -1).flatten(-2)
        shares = _weighted(_for_each(members, sums[..., :1]), suppressed.detach().sigmoid())
        suppressed_share = past.average(self.ratio, shares)[1][..., 0, :]
        outputs = self.head(torch.cat([pooled, 6 * suppressed_share], -1))

        # The factors and offsets give each output a likely size before any training.
        indices, reaches, is_clean, no_eeg, ratio_change = outputs[..., :7].split([2, 2, 1, 1, 1], -1)
        ratio = suppressed_share + ratio_change / 5
        mark = None
        if self.marker is not None:
            newest = _for_each(members, past.newest(rows))
            mark = suppressed + 2 * self.marker(torch.cat([newest, faults, *baseline, suppressed / 4, 4 * ratio], -1))
        return FaultReading(
            indices=indices,
            reaches=functional.softplus(reaches - 1),
            is_clean=2 * is_clean,
            no_eeg=2 * no_eeg - 3,
            suppression_ratio=ratio,
            suppressed=suppressed,
            arousal=2 * faults[..., :1] - 3,  # so that one code must learn to tell muscle from noise
            restored=restored,
            mark=mark,
            waking=3 * outputs[..., 7:] - 1 if self.shape.learns_waking else None,
        )

    def _blocks(self, rows: Tensor, there: Tensor, past: Blocks) -> tuple[Tensor, Tensor, Tensor]:
        """Sum up each block: its rows as `_weighted` by being there, its features, and its codes."""
        # The last layer is linear, so it can follow the block's mean, on a fifth of the rows.
        hidden = past.means(self.seconds[:-1](_for_each(self.shape.members, rows)))
        sums = past.means(_weighted(there, rows))
        return sums, sums[..., 1:] / sums[..., :1], self.seconds[-1](hidden / sums[..., :1])

    def _restored(
        self, sums: Tensor, features: Tensor, codes: Tensor, baseline: list[Tensor], past: Blocks
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Compare each block with the last few. Give its clean features, its suppression and its fault codes."""
        members = self.shape.members
        context_share, usual = (part[..., 0, :] for part in past.average(self.context, sums))
        weighted_codes = _weighted(_for_each(members, sums[..., :1]), codes)
        usual_codes = past.average(self.context, weighted_codes)[1][..., 0, :]
        changed = _for_each(members, torch.cat([context_share, features - usual], -1))
        inputs = [changed, codes - usual_codes, _for_each(members, usual), usual_codes, *baseline]
        found = self.restorer(torch.cat(inputs, -1))
        changes, suppressed, faults = found.split([self.shape.inputs, 1, _FAULT_CODES], -1)
        return features + changes / 2, 2 * suppressed - 3, faults
