"""The training data of a stack: each member's own DataModule, and one table from which all their crops are cut."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor

from doa_dl.data.batches import Batches, LabelledSequence, chances_of
from doa_dl.data.cases import Case
from doa_dl.data.datamodule import EegDataModule
from doa_dl.data.folds import Fold
from doa_dl.errors import require
from doa_dl.settings.run import Recipe
from doa_dl.tensors import sent

_MAX_TABLE_BYTES = 2**32
_HELD_BYTES = 2**24  # by each member, where there is no table


class StackBatch:
    """`of_members(part)` gives the fields of a `Batch` for a slice of the members, which are their first axis.

    They are cut only then, so that they stay in the cache. It is no dataclass, since Lightning would take one apart.
    """

    def __init__(self, of_members: Callable[[slice], dict[str, Tensor]]) -> None:
        self.of_members = of_members


class StackData(LightningDataModule):
    """Gives each member the crops that its DataModule would give to a fit by itself."""

    def __init__(self, cases: Sequence[Case], folds: Sequence[Fold], recipe: Recipe) -> None:
        super().__init__()
        self._has_faults = bool(recipe.faults)
        held_bytes = _HELD_BYTES if self._has_faults else 0
        self.members = [EegDataModule(cases, fold, recipe, held_bytes) for fold in folds]

    def setup(self, stage: str) -> None:
        for data in self.members:
            data.trainer = self.trainer
            data.setup(stage)

    def train_dataloader(self) -> Batches:
        assert self.trainer is not None
        device = self.trainer.strategy.root_device
        steps = self.members[0].loading.steps_per_epoch
        if not self._has_faults:
            return Batches(steps, partial(self._cut_from, CropTable(self.members, device), steps))
        drawers = [data.batch_drawer(bool(self.trainer.lightning_module.learns_faults)) for data in self.members]
        return Batches(steps, partial(self._drawn_by, drawers, steps, device))

    def _cut_from(self, table: "CropTable", steps: int) -> Iterator[StackBatch]:
        numbers = [data.seed_epoch().random((steps, 3 * data.batch_size)) for data in self.members]
        crops: dict[bool, Tensor] = {}
        for step in range(steps):
            is_supervised = self.members[0].is_supervised()
            if is_supervised not in crops:
                crops[is_supervised] = table.crops(numbers, is_supervised)
            yield StackBatch(partial(table.batch, crops[is_supervised][step]))

    def _drawn_by(self, drawers: Sequence[Any], steps: int, device: torch.device) -> Iterator[StackBatch]:
        streams = [draw(data.seed_epoch(), steps, device) for draw, data in zip(drawers, self.members, strict=True)]
        for batches in zip(*streams, strict=True):
            yield StackBatch(partial(_joined, batches, device))


def _joined(batches: Sequence[Any], device: torch.device, part: slice) -> dict[str, Tensor]:
    names = [name for name in batches[0]._fields if name != "number"]
    return {name: sent(torch.stack([getattr(batch, name) for batch in batches[part]]), device) for name in names}


class _Pool:
    """The sequences that one member draws from. `firsts` are their places in the table."""

    def __init__(self, sequences: Sequence[LabelledSequence], firsts: Sequence[int], length_exponent: float) -> None:
        self.cumulative = chances_of(sequences, length_exponent).cumsum()
        self.firsts = np.array(firsts)
        self.patients = np.array([sequence.patient for sequence in sequences])
        self.lengths = np.array([len(sequence.rows) for sequence in sequences])
        self.anchors = np.concatenate([sequence.labelled for sequence in sequences])
        self.counts = np.array([len(sequence.labelled) for sequence in sequences])

    def crops(self, uniform: np.ndarray, rows: int) -> list[np.ndarray]:
        """Cut what `random_crops` would with these numbers, `(steps, 3 crops)`. Give the first rows and patients."""
        count = uniform.shape[1] // 3
        drawn = np.searchsorted(self.cumulative / self.cumulative[-1], uniform[:, :count], side="right")
        which, where = uniform[:, count::2], uniform[:, count + 1 :: 2]
        anchors = self.anchors[(self.counts.cumsum() - self.counts)[drawn] + (which * self.counts[drawn]).astype(int)]
        starts = np.minimum(anchors - (where * rows).astype(int), self.lengths[drawn] - rows).clip(0)
        return [self.firsts[drawn] + starts, self.patients[drawn]]


class CropTable:
    """Holds every sequence of the `members` once, on the device. A crop never reaches past its own into another."""

    def __init__(self, members: Sequence[EegDataModule], device: torch.device) -> None:
        self._rows = members[0].crop_rows
        self._device = device
        self._places: dict[tuple, int] = {}
        self._parts: list[np.ndarray] = []
        self._size = 0
        self._pools = [
            {
                is_supervised: _Pool(sequences, list(map(self._place_of, sequences)), data.loading.length_exponent)
                for is_supervised, sequences in data.pools().items()
            }
            for data in members
        ]
        table = torch.from_numpy(np.concatenate(self._parts))
        self._parts = []
        features, target, present = table[:, :-2], table[:, -2:-1], table[:, -1:] > 0
        columns = {"target": target.nan_to_num(), "labelled": present & target.isfinite(), "present": present}
        self._features = features.contiguous().to(device)
        self._columns = {name: column.contiguous().to(device) for name, column in columns.items()}

    def _place_of(self, sequence: LabelledSequence) -> int:
        key = sequence.cached, int(sequence.rows[0]), np.isnan(sequence.target).all()
        if key not in self._places:
            values = np.column_stack([sequence.features(), sequence.target, np.ones(len(sequence.rows))])
            part = np.pad(values.astype(np.float32), ((0, max(0, self._rows - len(values))), (0, 0)))
            self._places[key] = self._size
            self._parts.append(part)
            self._size += len(part)
            require(self._size * part[0].nbytes <= _MAX_TABLE_BYTES, "a stack holds at most 4 GiB of features")
        return self._places[key]

    def crops(self, numbers: Sequence[np.ndarray], is_supervised: bool) -> Tensor:
        """From each member's uniform `numbers` to an epoch's first rows and patients, `(steps, 2, members, crops)`."""
        crops = [pools[is_supervised].crops(own, self._rows) for pools, own in zip(self._pools, numbers, strict=True)]
        return sent(torch.from_numpy(np.array(crops).transpose(2, 1, 0, 3).copy()), self._device)

    def batch(self, crops: Tensor, part: slice) -> dict[str, Tensor]:
        """Cut one step's `crops` for a `part` of the members."""
        starts, patients = crops[:, part]
        width = self._features.shape[1]
        features = runs_of(self._features, starts, self._rows * width, width).unflatten(-1, (self._rows, width))
        columns = {name: runs_of(column, starts, self._rows) for name, column in self._columns.items()}
        return {"features": features, **columns, "patient": patients}


def runs_of(values: Tensor, starts: Tensor, length: int, step: int = 1) -> Tensor:
    """`length` consecutive values from each of `starts`, which count in `step`s."""
    if not (values.is_cpu or values.is_cuda):  # on a Mac, an older torch would first copy the whole overlapping view
        return values.view(-1)[starts[..., None] * step + torch.arange(length, device=values.device)]
    return values.view(-1).unfold(0, length, step).index_select(0, starts.flatten()).view(*starts.shape, length)
