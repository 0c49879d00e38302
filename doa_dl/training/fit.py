"""Fitting one fold, stage by stage, on Lightning Trainers."""

import io
import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.plugins.environments import LightningEnvironment

from doa_dl import plugins
from doa_dl.data.cases import Case
from doa_dl.data.datamodule import EegDataModule, Loading
from doa_dl.data.folds import Fold
from doa_dl.errors import UserError, first_line, require
from doa_dl.files import write_bytes
from doa_dl.training.callbacks import History, KeepBest, MakeLabels, PatientPk
from doa_dl.training.checkpoint import TrainedModel
from doa_dl.training.snapshots import Snapshots
from doa_dl.training.start import starting_model


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Lightning announces its hardware and gives advice at each of a run's many fits."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


def make_trainer(settings: Mapping[str, Any], **stage: Any) -> Trainer:
    fixed = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        "use_distributed_sampler": False,  # the DataModule shards by rank
        # A fold is a job of its own. Left to itself, Lightning would take the folds of a Slurm array for ranks.
        "plugins": [LightningEnvironment(), _WholeFiles()],
    }
    epochs = settings["max_epochs"]
    require(
        isinstance(epochs, int) and epochs >= 1,
        f"trainer.max_epochs must be a whole number from 1, got {epochs!r}",
    )
    try:
        with _quiet_lightning():
            return plugins.construct(Trainer, {**fixed, **settings, **stage}, "trainer")
    except MisconfigurationException as error:
        raise UserError(f"the settings of trainer do not fit this machine: {first_line(error)}") from error


class _WholeFiles(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        write_bytes(Path(path), buffer.getvalue())


def fit_fold(
    config: Mapping[str, Any], cases: Sequence[Case], fold: Fold, run_dir: Path | None = None
) -> tuple[TrainedModel, list[dict[str, float]]]:
    """Return the fitted model, and the scores of each epoch. Curves and snapshots go into `run_dir`, if given."""
    torch.manual_seed(fold.seed)
    model = starting_model(config)
    data = EegDataModule(cases, fold, model.pipeline, plugins.construct(Loading, config["loader"], "loader"))
    snapshots = Snapshots(run_dir / "folds" / fold.name / "snapshot.ckpt", config["snapshot_s"]) if run_dir else None
    resuming = snapshots is not None and snapshots.restore()
    first, epochs = (snapshots.stage_number, snapshots.earlier_epochs) if snapshots else (0, [])
    for number, stage in list(enumerate(model.network.stages()))[first:]:
        model.network.stage, data.stage_number = stage, number
        history = History(stage.name)
        callbacks: list[Callback] = [MakeLabels(model.label), PatientPk(), history]
        settings: dict[str, Any] = {"callbacks": callbacks}
        if not (stage.supervised and fold.validation):
            settings["limit_val_batches"] = 0
        elif config["patience"] is not None:
            callbacks.append(KeepBest(config["patience"]))
        if not stage.epoch_share:  # scikit-learn does the work
            settings |= {
                "max_epochs": 0,
                "accelerator": "cpu",
                "devices": 1,
                "precision": "32-true",
                "strategy": "auto",
            }
        else:
            settings["max_epochs"] = max(1, round(stage.epoch_share * config["trainer"]["max_epochs"]))
        if stage.epoch_share and run_dir and snapshots:
            snapshots.stage_number, snapshots.earlier_epochs = number, epochs
            callbacks.append(snapshots)
            settings["logger"] = TensorBoardLogger(
                run_dir / "tensorboard", fold.name, stage.name, default_hp_metric=False
            )
        resume_from = snapshots.path if snapshots and resuming and number == first else None
        try:
            with _quiet_lightning():
                trainer = make_trainer(config["trainer"], **settings)
                trainer.fit(model.network.train(), datamodule=data, ckpt_path=resume_from, weights_only=True)
        except SystemExit as error:  # Lightning's answer to Ctrl-C and to SIGTERM, the second with status 0
            raise KeyboardInterrupt from error
        epochs = epochs + history.epochs
    model.network.cpu().eval()
    return model, epochs
