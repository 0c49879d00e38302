"""The Lightning DataModule: one split of a cohort by patient."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule, Trainer
from lightning.pytorch.trainer.states import TrainerFn

from doa_dl.cohorts.cohort import as_if_read, cohort_of, with_unlabelled
from doa_dl.data.batches import (
    Batch,
    Batches,
    Crop,
    LabelledSequence,
    WholeRecording,
    batch_of,
    chances_of,
    random_crops,
    whole_sequence,
)
from doa_dl.data.cases import Case
from doa_dl.data.faulty_crops import FaultyCrops
from doa_dl.data.folds import Fold, named_split
from doa_dl.data.muscle import waking_muscle
from doa_dl.data.preparation import Preparation, prepare_for_training
from doa_dl.data.unlabelled import unlabelled_cases, unlabelled_sequences
from doa_dl.errors import UserError, require, warn
from doa_dl.features.pipeline import FeaturePipeline
from doa_dl.labels.base import build_label, label_settings, reference_during, targets_at
from doa_dl.metrics.states import as_state_centres
from doa_dl.plain import Plain
from doa_dl.recordings.artefacts import Artefact, read_artefacts
from doa_dl.recordings.chart import Chart
from doa_dl.recordings.recording import Recording
from doa_dl.settings.composition import compose, require_only
from doa_dl.settings.run import Recipe
from doa_dl.settings.sections import Faults

_OVERRIDABLE = (
    "experiment",
    "preprocess",
    "features",
    "model",
    "loader",
    "faults",
    "augment",
    "states",
    "data.channels",
    "data.covariates",
    "seed",
    "cache_dir",
    "plugins",
)
_VALIDATION_SHARE = 0.2


class EegDataModule(LightningDataModule):
    """A cohort's features and labels, split by patient. Make one with `from_recordings`.

    It trains on random crops, so that a recurrent model cannot learn the clock. It validates on whole sequences, and
    tests and predicts on whole recordings. Nothing that is fitted sees a test patient.

    Args:
        cases: The recordings, whose features are in the cache.
        fold: Which patients train, validate and test.
        config: The settings that made the cases.
        held_bytes: How much of the features stays in memory. The rest is read from the cache, crop by crop.

    Attributes:
        columns: The name of each feature.
        fold: Its `train`, `validation` and `test` name the patients on each side.

    Example:
        >>> from doa_dl.data import EegDataModule
        >>> from doa_dl.recordings import simulate_patient
        >>> recordings = {f"p{number}": simulate_patient(0, number, minutes=8).recording for number in range(3)}
        >>> data = EegDataModule.from_recordings(recordings, label="bis", test=["p0"])
        >>> data.fold.train, next(iter(data.train_dataloader())).features.shape
        (('p1', 'p2'), torch.Size([32, 48, 46]))
    """

    def __init__(
        self, cases: Sequence[Case], fold: Fold, config: Recipe | Mapping[str, Any], held_bytes: int = 2**26
    ) -> None:
        super().__init__()
        self.cases, self.fold = list(cases), fold
        self.recipe = config if isinstance(config, Recipe) else Recipe.of(config)
        pipeline, self.label = FeaturePipeline.of(self.recipe.method), build_label(self.recipe.method.label)
        self.columns, self.step_s, self.reset_after_s = pipeline.columns, pipeline.step_s, pipeline.reset_after_s
        self.loading, self.faults = self.recipe.loader, self.recipe.faults
        self._held_bytes, self._validates_if_needed = held_bytes, False
        self._sequences: list[LabelledSequence] | None = None
        self._artefacts: dict[str, list[Artefact]] | None = None

    @classmethod
    def from_recordings(
        cls,
        recordings: Mapping[str, Recording | Sequence[Recording]],
        label: str | Mapping[str, Any] = "bis",
        test: Sequence[str] = (),
        validation: Sequence[str] | None = None,
        overrides: Sequence[str] = (),
        config_dir: str | Path | None = None,
        unlabelled: Mapping[str, Recording | Sequence[Recording]] | None = None,
    ) -> "EegDataModule":
        """Compute the features of these recordings, or take them from the cache, and split them by patient.

        Args:
            recordings: Each patient's recording, or list of recordings.
            label: `bis`, `effect_site`, `mac`, `events`, `score` or a plugin's; or its settings, as in
                `{"name": "effect_site", "agent": "desflurane"}`.
            test: The patients of `trainer.test` and `trainer.predict`. Without any, `predict` reads every recording.
            validation: The patients of `val_mae`, `val_pk` and `val_loss`. By default there are none, unless a
                callback monitors one of those: then a fifth of the training patients are set aside, with a notice.
            overrides: As for `doa-dl train`, of `experiment`, `preprocess`, `features`, `model`, `loader`, `faults`,
                `augment`, `states`, `data.channels`, `data.covariates`, `seed` (of the crops), `cache_dir` and
                `plugins`. The default is SDAE-LSTM's features.
            config_dir: A folder of your own configs.
            unlabelled: Further recordings by patient, for the model's unsupervised stages alone. Those of a test or
                validation patient are left out.

        Returns:
            The DataModule. All other patients train.

        Raises:
            UserError: If a recording cannot be used or is a copy of another, or a patient is unknown or on two sides.
        """
        require_only(overrides, _OVERRIDABLE, "from_recordings")
        settings = compose(overrides, config_dir).with_plugins_loaded()
        settings = settings.with_data_in_memory().changed(label=label_settings(label))
        cohort = cohort_of(recordings)
        fold = named_split([entry.patient for entry in cohort.entries], validation or (), test, settings.seed)
        cohort = with_unlabelled(cohort, cohort_of(unlabelled)) if unlabelled else cohort
        method, cases, _ = prepare_for_training(as_if_read(cohort, settings.data.reading), Preparation.of(settings))
        # With every track, so that `MakeLabels` can choose another label.
        tracks = {entry.name: Chart.of(entry.load()) for entry in cohort.entries}
        cases = [replace(case, tracks=tracks[case.name]) for case in cases]
        data = cls(cases, fold, settings.with_method(method).fit.recipe)
        data._validates_if_needed = validation is None
        return data

    @property
    def config(self) -> Plain:
        """Its settings, as plain data."""
        return self.recipe.plain()

    @property
    def crop_rows(self) -> int:
        """The windows in a training crop."""
        return max(1, round(self.loading.crop_s / self.step_s))

    @property
    def batch_size(self) -> int:
        """The crops in a training batch. Lightning's `BatchSizeFinder` sets it."""
        return self.loading.batch_size

    @batch_size.setter
    def batch_size(self, size: int) -> None:
        self.loading = replace(self.loading, batch_size=size)
        self.recipe = replace(self.recipe, loader=self.loading)

    def use_label(self, settings: Mapping[str, Any]) -> None:
        """Take the targets from the label that these `label` settings describe. `MakeLabels` calls this."""
        if settings != self.recipe.method.label:
            self.label, self._sequences = build_label(settings), None
            self.recipe = replace(self.recipe, method=replace(self.recipe.method, label=dict(settings)))

    def cases_of(self, *sides: Sequence[str]) -> list[Case]:
        """The labelled recordings of the patients on these `sides` of `fold`."""
        patients = {patient for side in sides for patient in side}
        return [case for case in self.cases if case.patient in patients and case.labelled]

    @property
    def unlabelled(self) -> list[Case]:
        """The recordings that only the unsupervised stages see."""
        return unlabelled_cases(self.cases, self.fold, self.recipe.unlabelled)

    @property
    def training(self) -> list[LabelledSequence]:
        """The labelled stretches of the training patients, and of their augmented copies."""
        return [sequence for sequence in self._labelled() if sequence.patient >= 0]

    @property
    def validation(self) -> list[LabelledSequence]:
        """The labelled stretches of the validation patients."""
        return [sequence for sequence in self._labelled() if sequence.patient < 0]

    def _labelled(self) -> list[LabelledSequence]:
        if self._sequences is None:
            self._sequences = list(self._attach_labels())
        return self._sequences

    def _attach_labels(self) -> Iterator[LabelledSequence]:
        places = {patient: place for place, patient in enumerate(self.fold.train)}
        room_bytes = self._held_bytes
        for case in self.cases_of(self.fold.train, self.fold.validation):
            reference = reference_during(self.label, case.tracks, case.duration_s)
            patient = places.get(case.patient, -1)
            for cached in (case.cached, *case.augmented) if patient >= 0 else (case.cached,):
                series = cached.series(with_values=False)
                target = targets_at(reference, series.time_s, self.step_s)
                if self.recipe.method.states == "alone" and patient >= 0:
                    target = as_state_centres(target)
                target[(series.status != 0) | self.fold.leaky_test_rows(case.name, len(target))] = np.nan
                for rows in series.stretches(self.reset_after_s):
                    labelled = np.flatnonzero(np.isfinite(target[rows])).astype(np.int32)
                    if len(labelled):
                        room_bytes -= 4 * cached.columns * len(rows)
                        sequence = LabelledSequence(
                            case, cached, patient, rows.astype(np.int32), target[rows], labelled, None
                        )
                        yield replace(sequence, held=sequence.features()) if room_bytes >= 0 else sequence

    def setup(self, stage: str) -> None:
        """Lightning's hook: refuse a `stage` that has no patients, and set validation patients aside if needed."""
        monitored = [str(getattr(callback, "monitor", "")) for callback in getattr(self.trainer, "callbacks", [])]
        wanted = next((name for name in monitored if name.startswith("val_")), None)
        if stage == TrainerFn.FITTING and wanted and not self.fold.validation:
            advice = f"a callback monitors {wanted}, which needs validation patients"
            train = self.fold.train
            require(self._validates_if_needed and len(train) > 1, f"{advice}: name some, and leave others to train")
            order = np.random.default_rng(self.fold.seed).permutation(len(train))
            chosen = [train[place] for place in order[: math.ceil(_VALIDATION_SHARE * len(train))]]
            self.fold, self._sequences = (
                named_split([*train, *self.fold.test], chosen, self.fold.test, self.fold.seed),
                None,
            )
            warn(f"{advice}, so these do not train: {', '.join(self.fold.validation)}. validation=[...] chooses others")
        require(stage != TrainerFn.FITTING or self.fold.train, "no patient is left to train on")
        require(
            stage != TrainerFn.VALIDATING or self.fold.validation,
            "there is no validation patient: give validation=[...]",
        )
        require(stage != TrainerFn.TESTING or self.fold.test, "there is no test patient: give test=[...]")

    def training_rows(self, at_most: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Features, targets and patients of the labelled training windows, or of about `at_most` drawn at random.

        For pretraining alone these are all windows, and their targets are NaN.
        """
        rng = np.random.default_rng(self.fold.seed)
        sequences = self.training or self.pools()[False]
        share = min(1.0, at_most / sum(len(sequence.labelled) for sequence in sequences))
        parts = []
        for sequence in sequences:
            chosen = np.sort(rng.permutation(sequence.labelled)[: max(1, round(share * len(sequence.labelled)))])
            parts.append((sequence.features()[chosen], sequence.target[chosen], np.full(len(chosen), sequence.patient)))
        features, target, patients = (np.concatenate(column) for column in zip(*parts, strict=True))
        return features, target, patients

    def pools(self) -> dict[bool, list[LabelledSequence]]:
        """The sequences that a stage draws its crops from, by whether it is supervised."""
        require(self.training or self.recipe.method.pretrains_alone, "no labelled window is left to train on")
        further = unlabelled_sequences(self.unlabelled, self.fold.train, self.reset_after_s, self._held_bytes)
        return {True: self.training, False: [*self.training, *further]}

    def train_dataloader(self) -> Batches:
        """`loader.steps_per_epoch` batches of random crops, each a `Batch`. Faults are added on the training device."""
        marked = getattr(self.trainer and self.trainer.lightning_module, "learns_faults", False)
        draw, unattached = self.batch_drawer(marked), np.random.default_rng(self.fold.seed)

        def epoch() -> Iterator[Batch]:
            rng = unattached if self.trainer is None else self.seed_epoch()
            yield from draw(rng, self.loading.steps_per_epoch, self._device)

        return Batches(self.loading.steps_per_epoch, epoch)

    def batch_drawer(
        self, marked: bool, **changes: Any
    ) -> Callable[[np.random.Generator, int, torch.device], Iterator[Any]]:
        """What draws so many training batches from a generator, with faults on a device.

        `marked` adds the truth about those, and `changes` overrule their settings.
        """
        pools, size = self.pools(), self.loading.batch_size
        chances = {key: chances_of(pool, self.loading.length_exponent) for key, pool in pools.items() if pool}
        faulty = self._faulty_crops(replace(self.faults, **changes), marked) if self.faults else None

        def batches(rng: np.random.Generator, steps: int, device: torch.device) -> Iterator[Any]:
            def crops(count: int) -> list[Crop]:
                supervised = len(pools[False]) == len(pools[True]) or (bool(pools[True]) and self.is_supervised())
                drawn = rng.choice(len(pools[supervised]), count, p=chances[supervised])
                return random_crops([pools[supervised][number] for number in drawn], self.crop_rows, rng)

            if faulty is None:
                return (batch_of(crops(size)) for _ in range(steps))
            if device.type == "mps":  # some features need float64, which Apple's GPUs lack
                device = torch.device("cpu")
            return (batch if marked else batch.plain() for batch in faulty.batches(crops, size, steps, device))

        return batches

    def _faulty_crops(self, faults: Faults, marked: bool) -> FaultyCrops:
        pipeline = FeaturePipeline.of(self.recipe.method)
        if self._artefacts is None:
            self._artefacts = read_artefacts(faults.artefacts, faults.artefacts_sfreq) if faults.artefacts else {}
        artefacts = dict(self._artefacts)
        if self.label.has_states and faults.muscle:
            of_patients = waking_muscle(self.training, pipeline.preprocessing.sfreq, self.step_s, self.fold.seed)
            artefacts["muscle"] = [*artefacts.get("muscle", []), *of_patients]
        return FaultyCrops(faults, pipeline, self.label, self.crop_rows, marked, artefacts)

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        """Lightning's hook: pin a `batch` of any `dataloader_idx`, so that its copy does not wait for the GPU."""
        if isinstance(batch, Batch) and batch.features.is_cpu and self._device.type == "cuda":
            return Batch._make(part.pin_memory() if isinstance(part, torch.Tensor) else part for part in batch)
        return batch

    @property
    def _device(self) -> torch.device:
        return self.trainer.strategy.root_device if self.trainer else torch.device("cpu")

    def is_supervised(self) -> bool:
        """Whether the step that comes next reads the label."""
        model: Any = self.trainer and self.trainer.lightning_module
        if self.trainer is None or (plan := getattr(model, "stage_plan", None)) is None:
            return True
        return bool(model.stages()[plan.stage_at(self.trainer.global_step)].supervised)

    def seed_epoch(self) -> np.random.Generator:
        """By its place in the fit, so that a resumed fit draws the crops and the noise that an unbroken one would."""
        assert self.trainer is not None
        plan = getattr(self.trainer.lightning_module, "stage_plan", None)
        place = plan.stage_and_epoch(self.trainer) if plan else (0, self.trainer.current_epoch)
        rng = np.random.default_rng([self.fold.seed, *place, self.trainer.global_rank])
        torch.manual_seed(int(rng.integers(2**31)))
        return rng

    def val_dataloader(self) -> Batches | list[Batch]:
        """Each validation sequence as a `Batch` of one, shared out among the ranks."""
        sequences = self.validation
        rank, ranks = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        # Every rank needs as many batches as the others; the metrics drop what is repeated.
        numbers = [(rank + place * ranks) % len(sequences) for place in range(math.ceil(len(sequences) / ranks))]
        batches = Batches(len(numbers), lambda: (whole_sequence(sequences[number], number) for number in numbers))
        return batches if numbers else []

    def test_dataloader(self) -> Batches:
        """Each recording of the test patients, whole, on every rank."""
        cases = self.cases_of(self.fold.test)
        return Batches(len(cases), lambda: map(WholeRecording, cases))

    def predict_dataloader(self) -> Batches:
        """As for the test or, if there is no test patient, every recording."""
        cases = self.cases_of(self.fold.test) or self.cases
        return Batches(len(cases), lambda: map(WholeRecording, cases))


def data_of(trainer: Trainer) -> EegDataModule:
    """The DataModule that this Trainer was given."""
    data = getattr(trainer, "datamodule", None)
    if not isinstance(data, EegDataModule):
        raise UserError(
            "give the Trainer the EegDataModule itself, as in trainer.fit(model, data), and not its loaders"
        )
    return data


def modules_of(trainer: Trainer) -> list[EegDataModule]:
    """The DataModule of each model that this Trainer fits: one, or one for each member of a stack."""
    return getattr(getattr(trainer, "datamodule", None), "members", None) or [data_of(trainer)]
