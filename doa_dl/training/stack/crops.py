"""The training data of a stack: every sequence once, in one table, and each member's own draws from it."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from doa_dl.data.batches import LabelledSequence, chances_of
from doa_dl.data.datamodule import EegDataModule
from doa_dl.errors import require

_MAX_BYTES = 2**32


class _Pool:
    """The sequences that one member draws from, as places in the table."""

    def __init__(self, sequences: Sequence[LabelledSequence], firsts: Sequence[int], length_exponent: float) -> None:
        self.cumulative = chances_of(sequences, length_exponent).cumsum()
        self.firsts, self.lengths = np.array(firsts), np.array([len(sequence.rows) for sequence in sequences])
        self.anchors = np.concatenate([sequence.labelled for sequence in sequences])
        self.counts = np.array([len(sequence.labelled) for sequence in sequences])

    def starts(self, uniform: np.ndarray, rows: int) -> np.ndarray:
        """The crops that `random_crops` would cut with these numbers, `(steps, 3 crops)`, as `(steps, crops)`."""
        crops = uniform.shape[1] // 3
        drawn = np.searchsorted(self.cumulative / self.cumulative[-1], uniform[:, :crops], side="right")
        which, where = uniform[:, crops::2], uniform[:, crops + 1 :: 2]
        anchors = self.anchors[(self.counts.cumsum() - self.counts)[drawn] + (which * self.counts[drawn]).astype(int)]
        return self.firsts[drawn] + np.minimum(anchors - (where * rows).astype(int), self.lengths[drawn] - rows).clip(0)


class CropTable(nn.Module):
    """A module, so that it moves to the device once. A crop never reaches past its sequence into another."""

    features: Tensor
    target: Tensor
    labelled: Tensor
    present: Tensor

    def __init__(self, members: Sequence[EegDataModule], columns: Sequence[int]) -> None:
        super().__init__()
        self.loading, self.rows = members[0].loading, members[0].crop_rows
        self.seeds, self.pools = [data.fold.seed for data in members], []
        places: dict[tuple, int] = {}
        parts, size = [], 0
        for data in members:
            pools = {}
            for supervised, sequences in data.pools().items():
                keys = [(one.cached, int(one.rows[0]), np.isnan(one.target).all()) for one in sequences]
                for key, sequence in zip(keys, sequences, strict=True):
                    if key not in places:
                        values = np.column_stack(
                            [sequence.features()[:, columns], sequence.target, 0 * sequence.rows + 1]
                        )
                        parts.append(np.pad(values.astype(np.float32), ((0, max(0, self.rows - len(values))), (0, 0))))
                        places[key], size = size, size + len(parts[-1])
                        require(size * parts[-1][0].nbytes <= _MAX_BYTES, "a stack holds at most 4 GiB of features")
                pools[supervised] = _Pool(sequences, [places[key] for key in keys], self.loading.length_exponent)
            self.pools.append(pools)
        features, target, present = torch.from_numpy(np.concatenate(parts)).split([len(columns), 1, 1], dim=1)
        buffers = {"features": features, "target": target.nan_to_num(), "present": present}
        for name, values in (buffers | {"labelled": present * target.isfinite()}).items():
            self.register_buffer(name, values.contiguous(), persistent=False)

    def draw(self, place: Sequence[int], supervised: bool, offsets_below: int) -> Tensor:
        """An epoch's `(steps, 2, members, crops)`: each crop's first row, and an offset into a table of noise.

        `place` is the stage's number and the epoch within it. The crops are those of a fit by itself.
        """
        shape, drawn = (self.loading.steps_per_epoch, self.loading.batch_size), []
        for seed, pools in zip(self.seeds, self.pools, strict=True):
            rng = np.random.default_rng([seed, *place, 0])
            noise_rng = np.random.default_rng(rng.integers(2**31))
            starts = pools[supervised].starts(rng.random((shape[0], 3 * shape[1])), self.rows)
            drawn.append([starts, noise_rng.integers(offsets_below, size=shape)])
        return torch.from_numpy(np.array(drawn).transpose(2, 1, 0, 3).copy()).to(self.features.device)

    def cut(self, values: Tensor, starts: Tensor) -> Tensor:
        """One of its columns, or its `features`, from `(members, crops)` starts as `(members, crops, rows × width)`."""
        return runs_of(values, starts, self.rows * values.shape[1], values.shape[1])


def runs_of(values: Tensor, starts: Tensor, length: int, step: int = 1) -> Tensor:
    """`length` consecutive values from each of `starts`, which count in `step`s."""
    if not (values.is_cpu or values.is_cuda):  # on a Mac, an older torch would first copy the whole overlapping view
        return values.view(-1)[starts[..., None] * step + torch.arange(length, device=values.device)]
    return values.view(-1).unfold(0, length, step).index_select(0, starts.flatten()).view(*starts.shape, length)
