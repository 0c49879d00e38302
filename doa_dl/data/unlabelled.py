"""EEG that serves a model's unsupervised stages alone."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from doa_dl.data.batches import LabelledSequence
from doa_dl.data.cases import Case
from doa_dl.data.folds import Fold


def unlabelled_cases(cases: Sequence[Case], fold: Fold, with_withheld: bool) -> list[Case]:
    """Those that this fold may pretrain on: never a test or validation patient's, nor one from a site that it tests."""
    unseen = {*fold.test, *fold.validation, *fold.kept_out} - set(fold.train)
    withheld = fold.label_withheld if with_withheld else ()
    return [case for case in cases if case.patient not in unseen and (not case.labelled or case.patient in withheld)]


def unlabelled_sequences(
    cases: Sequence[Case], train: Sequence[str], reset_after_s: float, room_bytes: int
) -> Iterator[LabelledSequence]:
    """Their usable stretches, with no target. A patient who is not among `train` is numbered after those."""
    patients = list(dict.fromkeys([*train, *(case.patient for case in cases)]))
    for case in cases:
        for cached in (case.cached, *case.augmented):
            for rows in cached.series(with_values=False).stretches(reset_after_s):
                room_bytes -= 4 * cached.columns * len(rows)
                target, anchors = np.full(len(rows), np.nan, np.float32), np.arange(len(rows), dtype=np.int32)
                sequence = LabelledSequence(case, cached, patients.index(case.patient), rows, target, anchors, None)
                yield replace(sequence, held=sequence.features()) if room_bytes >= 0 else sequence
