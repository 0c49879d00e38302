"""The callback that scores each validation and test patient."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer

from doa_dl.cohorts.card import TrainingCard, seen_in_training
from doa_dl.data.batches import Batch, WholeRecording
from doa_dl.data.datamodule import data_of
from doa_dl.errors import warn
from doa_dl.labels.base import reference_during
from doa_dl.metrics.agreement import agreement
from doa_dl.metrics.pairing import latest_index


class PatientPk(Callback):
    """Logs the means over patients of MAE and Pk, and each patient's Pk with its jackknife SE.

    Validation gives `val_mae`, `val_pk`, `val_pk/PATIENT` and `val_pk_se/PATIENT`, on the labelled windows. Ranks pool
    their points first: Pk is a statistic of pairs, so it cannot be averaged over shards. A test gives the same under
    `test_`, with `test_r` and `test_coverage`, on the points of the common scoring.

    With a LightningModule of your own, `validation_step` must return the index as `(batch, rows)` in the label's unit.

    Example:
        >>> from lightning import Trainer
        >>> from doa_dl.callbacks import PatientPk
        >>> from doa_dl.data import EegDataModule
        >>> from doa_dl.models import Lstm
        >>> from doa_dl.recordings import simulate_patient
        >>> recordings = {f"p{number}": simulate_patient(0, number, minutes=8).recording for number in range(2)}
        >>> data = EegDataModule.from_recordings(recordings, validation=["p1"])
        >>> trainer = Trainer(callbacks=[PatientPk()], logger=False, enable_progress_bar=False)
        >>> sorted(trainer.validate(Lstm.for_data(data), data, verbose=False)[0])
        ['val_loss', 'val_mae', 'val_pk', 'val_pk/p1', 'val_pk_se/p1']
    """

    def __init__(self) -> None:
        self._validated: dict[int, np.ndarray] = {}
        self._tested: list[tuple[str, np.ndarray, np.ndarray]] = []

    def on_validation_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Batch, *_: Any, **__: Any
    ) -> None:
        pairs = torch.stack([outputs.float()[batch.labelled], batch.target.float()[batch.labelled]])
        self._validated[batch.number] = pairs.cpu().double().numpy()

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        shards = [self._validated] * trainer.world_size
        if trainer.world_size > 1:
            torch.distributed.all_gather_object(shards, self._validated)
        self._validated, sequences = {}, data_of(trainer).validation
        pooled = sorted({number: pairs for shard in shards for number, pairs in shard.items()}.items())
        pl_module.log_dict(
            _scores("val", ((sequences[number].case.patient, pairs) for number, pairs in pooled), ("mae", "pk"))
        )

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        data = data_of(trainer)
        card: TrainingCard = getattr(pl_module, "card", TrainingCard())
        if seen := seen_in_training(card, data.cases_of(data.fold.test)):
            warn(f"the model was trained on {', '.join(seen)}, so its test scores flatter it")
        if any(case.simulated for case in data.cases):
            warn("simulated data: these scores are no evidence of accuracy on patients")

    def on_test_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: WholeRecording, *_: Any, **__: Any
    ) -> None:
        data, case = data_of(trainer), batch.case
        reference = reference_during(data.label, case.tracks, case.duration_s)
        index, fresh = latest_index(outputs["time_s"], outputs["index"], reference.time_s, data.step_s)
        self._tested.append((case.patient, np.stack([index, reference.values.round(4)])[:, ~np.isnan(index)], fresh))

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        tested, self._tested = self._tested, []
        scores = _scores("test", ((patient, pairs) for patient, pairs, _ in tested), ("mae", "r", "pk"))
        pl_module.log_dict(scores | {"test_coverage": float(np.concatenate([fresh for *_, fresh in tested]).mean())})


def _scores(prefix: str, parts: Iterable[tuple[str, np.ndarray]], means: tuple[str, ...]) -> dict[str, float]:
    """`parts` are a patient's name and some of their points, as the two rows index and reference."""
    by_patient = defaultdict(list)
    for patient, pairs in parts:
        by_patient[patient].append(pairs)
    scores = {patient: agreement(*np.concatenate(pairs, axis=1)) for patient, pairs in by_patient.items()}
    logged = {f"{prefix}_{key}/{patient}": score[key] for patient, score in scores.items() for key in ("pk", "pk_se")}
    for key in means:
        values = [score[key] for score in scores.values() if math.isfinite(score[key])]
        logged[f"{prefix}_{key}"] = float(np.mean(values)) if values else math.nan
    return logged
