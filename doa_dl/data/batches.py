"""Sequences of labelled windows, and the batches that are cut from them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from doa_dl.data.cache import CacheEntry
from doa_dl.data.cases import Case
from doa_dl.settings.sections import FAMILIES
from doa_dl.tensors import sent


class Batch(NamedTuple):
    """What a training or validation step gets: crops of consecutive windows, one row for each window.

    Attributes:
        features: `(batch, rows, columns)`, finite, and in the features' own units.
        target: `(batch, rows)` in the label's unit. 0 where it is not `labelled`.
        labelled: `(batch, rows)`, True where a window has a reference value.
        present: `(batch, rows)`, False in the padding after a short sequence.
        patient: `(batch,)`, each crop's place among the training patients. -1 in validation.
        number: In validation, which sequence this is.

    Example:
        >>> import torch
        >>> from doa_dl.data import Batch
        >>> def squared_error(index, batch):
        ...     return (index - batch.target)[batch.labelled].square().mean()
        >>> labelled = torch.tensor([[True, False]])
        >>> batch = Batch(torch.zeros(1, 2, 46), torch.tensor([[40.0, 0.0]]), labelled, labelled, torch.tensor([0]))
        >>> squared_error(torch.tensor([[43.0, 90.0]]), batch)
        tensor(9.)
    """

    features: Tensor
    target: Tensor
    labelled: Tensor
    present: Tensor
    patient: Tensor
    number: int = 0


class MarkedBatch(NamedTuple):
    """A `Batch` with the truth about its faults, for a model that sets `learns_faults`.

    Attributes:
        suppressed: `(batch, rows)`, the share of each row's newest step that is planted suppression.
        no_eeg: `(batch, rows)`, the share of it that holds no EEG.
        arousal: `(batch, rows)`, how far the planted muscle in it takes BIS towards waking, from 0 to 1.
        families: `(batch, families)`, True for each of `FAMILIES` that a crop has.
        clean_features: As they were without the faults.
        baseline: `(batch, 3)`, at each crop's start and with its faults: the floor and the usual level in dB, and the
            seconds that they cover. `features.baseline` describes them.
    """

    features: Tensor
    target: Tensor
    labelled: Tensor
    present: Tensor
    patient: Tensor
    number: int
    suppressed: Tensor
    no_eeg: Tensor
    arousal: Tensor
    families: Tensor
    clean_features: Tensor
    baseline: Tensor

    @classmethod
    def of(cls, batch: "Batch | MarkedBatch") -> "MarkedBatch":
        """A plain batch has no faults, and nothing came before it."""
        if isinstance(batch, MarkedBatch):
            return batch
        none = torch.zeros_like(batch.target)
        families = batch.labelled.new_zeros(len(none), len(FAMILIES))
        return cls(*batch, none, none, none, families, batch.features, none.new_zeros(len(none), 3))

    @classmethod
    def joined(cls, batches: Sequence["MarkedBatch"]) -> "MarkedBatch":
        """The crops of all these batches, as one."""
        columns = zip(*batches, strict=True)
        return cls._make(torch.cat(parts) if isinstance(parts[0], Tensor) else parts[0] for parts in columns)

    def select(self, places: np.ndarray) -> "MarkedBatch":
        """The crops at these places."""
        chosen = sent(torch.from_numpy(places), self.features.device)
        return MarkedBatch._make(part.index_select(0, chosen) if isinstance(part, Tensor) else part for part in self)

    def plain(self) -> Batch:
        return Batch._make(self[: len(Batch._fields)])


class WholeRecording:
    """What a test or predict step gets. It is no dataclass, since Lightning would take one apart to move it."""

    def __init__(self, case: Case) -> None:
        self.case, self.series = case, case.cached.series()


@dataclass(frozen=True, eq=False)
class LabelledSequence:
    """A stretch of one recording's usable windows, with NaN as the target where there is no label."""

    case: Case
    cached: CacheEntry
    patient: int
    rows: np.ndarray
    target: np.ndarray
    labelled: np.ndarray  # places in `rows`; in a recording without labels, all of them
    held: np.ndarray | None  # its features, if there was room for them in memory

    @property
    def augmented(self) -> bool:
        return self.cached != self.case.cached

    def features(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        if self.held is not None:
            return self.held[start:stop]
        rows = self.rows[start:stop]
        return self.cached.rows(int(rows[0]), int(rows[-1]) + 1)[rows - rows[0]]


class Batches:
    """A sized iterable, which is all that Lightning asks of a loader, and costs less a step than a DataLoader."""

    def __init__(self, length: int, make: Callable[[], Iterator[Any]]) -> None:
        self._length, self._make = length, make

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Any]:
        return self._make()


class Crop(NamedTuple):
    """Consecutive usable windows of a sequence, from `start` up to `stop` or its end."""

    sequence: LabelledSequence
    start: int
    stop: int


def random_crops(sequences: Sequence[LabelledSequence], rows: int, rng: np.random.Generator) -> list[Crop]:
    """One crop of so many `rows` from each of these sequences."""
    crops = []
    for sequence, (which, where) in zip(sequences, rng.random((len(sequences), 2)), strict=True):
        # Built around a labelled window: no crop is wasted, and a case's ends are seen as often as its middle.
        anchor = int(sequence.labelled[int(which * len(sequence.labelled))])
        start = max(0, min(anchor - int(where * rows), len(sequence.rows) - rows))
        crops.append(Crop(sequence, start, start + rows))
    return crops


def batch_of(crops: Sequence[Crop]) -> Batch:
    """The features and targets of these crops, which have one length."""
    shape = len(crops), crops[0].stop - crops[0].start
    features = np.zeros((*shape, crops[0].sequence.cached.columns), dtype=np.float32)
    target, present = np.full(shape, np.nan, dtype=np.float32), np.zeros(shape, dtype=bool)
    for place, (sequence, start, stop) in enumerate(crops):
        own = sequence.features(start, stop)
        features[place, : len(own)], present[place, : len(own)] = own, True
        target[place, : len(own)] = sequence.target[start:stop]
    return _batch(features, target, present, np.array([crop.sequence.patient for crop in crops]))


def chances_of(sequences: Sequence[LabelledSequence], length_exponent: float) -> np.ndarray:
    """Scores are means over patients, so by default each is drawn equally often, however long the surgery."""
    patients = np.array([sequence.patient for sequence in sequences])
    sizes = np.array([len(sequence.labelled) for sequence in sequences])
    chances = sizes * np.bincount(patients, sizes)[patients] ** (length_exponent - 1.0)
    return chances / chances.sum()


def whole_sequence(sequence: LabelledSequence, number: int) -> Batch:
    """One sequence from end to end, as a batch of one."""
    present = np.ones((1, len(sequence.rows)), dtype=bool)
    return _batch(sequence.features()[None], sequence.target[None], present, np.array([sequence.patient]), number)


def _batch(
    features: np.ndarray, target: np.ndarray, present: np.ndarray, patient: np.ndarray, number: int = 0
) -> Batch:
    arrays = features, np.nan_to_num(target), np.isfinite(target), present, patient
    return Batch._make([*map(torch.from_numpy, arrays), number])
