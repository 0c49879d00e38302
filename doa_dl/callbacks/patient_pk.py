"""The callback that scores each validation and test patient."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from lightning import Callback, LightningModule, Trainer

from doa_dl.cohorts.card import TrainingCard, seen_in_training
from doa_dl.data.batches import Batch, WholeRecording
from doa_dl.data.datamodule import data_of
from doa_dl.data.points import BuiltMethod, PairedRecording, concatenate_points, pair_with_reference
from doa_dl.errors import require, warn
from doa_dl.metrics.agreement import agreement


class PatientPk(Callback):
    """Logs the means over patients of MAE and Pk, and each patient's Pk with its jackknife SE.

    Validation gives `val_mae`, `val_pk`, `val_pk/PATIENT` and `val_pk_se/PATIENT`, on the labelled windows. Ranks pool
    their points first: Pk is a statistic of pairs, so it cannot be averaged over shards. A test gives the same under
    `test_`, with `test_r` and `test_coverage`, on the points of the common scoring.

    With a LightningModule of your own, `validation_step` must return the index as `(batch, rows)` in the label's unit.

    Args:
        scoring: `common`, or `own_epochs` for a test at the ends of the model's own windows alone.
        warns: Whether a test warns of simulated data, and of patients whom the model was trained on.

    Attributes:
        tested: The points of each recording of the last test. A run's report is made from these.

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

    def __init__(self, scoring: str = "common", warns: bool = True) -> None:
        require(scoring in ("common", "own_epochs"), f"scoring must be common or own_epochs, got {scoring!r}")
        self._scoring = scoring
        self._warns = warns
        self._validated: dict[int, np.ndarray] = {}
        self.tested: list[PairedRecording] = []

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
        self.tested = []
        model_settings = getattr(pl_module, "stored_settings", {}).get("model", {})
        self._method = BuiltMethod.of(replace(data.recipe.method, model=model_settings))
        if not self._warns:
            return
        card: TrainingCard = getattr(pl_module, "card", TrainingCard())
        if seen := seen_in_training(card, data.cases_of(data.fold.test)):
            warn(f"the model was trained on {', '.join(seen)}, so its test scores flatter it")
        if any(case.simulated for case in data.cases):
            warn("simulated data: these scores are no evidence of accuracy on patients")

    def on_test_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: WholeRecording, *_: Any, **__: Any
    ) -> None:
        predicted, fold = pd.DataFrame(outputs), data_of(trainer).fold
        self.tested.append(pair_with_reference(self._method, batch.case, predicted, self._scoring, fold))

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        points = concatenate_points([recording.points for recording in self.tested])
        parts = [
            (str(patient), own.dropna(subset="index")[["index", "reference"]].to_numpy(float).T)
            for patient, own in points.groupby("patient", sort=False)
        ]
        scores = _scores("test", parts, ("mae", "r", "pk"))
        pl_module.log_dict(scores | {"test_coverage": float(points["fresh"].mean())})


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
