"""The Lightning Trainer of a run's fits."""

import io
import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningDataModule, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelCheckpoint, ModelSummary, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.plugins.environments import LightningEnvironment

from doa_dl.errors import require
from doa_dl.files import write_bytes
from doa_dl.plugins.building import construct
from doa_dl.settings.schema import Arguments
from doa_dl.training.targets import trainer_arguments


@contextmanager
def quiet_lightning() -> Iterator[None]:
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


class _WholeFiles(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        write_bytes(Path(path), buffer.getvalue())


def make_trainer(
    settings: Arguments, callbacks: Sequence[Callback] = (), loggers: Sequence[Logger] = (), **fixed: Any
) -> Trainer:
    """From the `trainer` settings, which `fixed` overrules."""
    epochs = settings["max_epochs"]
    require(
        isinstance(epochs, int) and epochs >= 1, f"trainer.max_epochs must be a whole number from 1, got {epochs!r}"
    )
    for key in ("callbacks", "logger"):
        require(not settings.get(key), f"trainer.{key} is not read: add each as +{key}.NAME._target_=CLASS")

    def has(kind: type) -> bool:
        return any(isinstance(callback, kind) for callback in callbacks)

    if settings.get("enable_checkpointing") and not has(ModelCheckpoint):
        callbacks = [*callbacks, ModelCheckpoint()]
    defaults = {
        "enable_progress_bar": has(ProgressBar),
        "enable_model_summary": has(ModelSummary),
        "num_sanity_val_steps": 0,
        "use_distributed_sampler": False,  # the DataModule shards by rank
        # A fold is a job of its own. Left to itself, Lightning would take the folds of a Slurm array for ranks.
        "plugins": [LightningEnvironment(), _WholeFiles()],
    }
    arguments = defaults | trainer_arguments(settings) | fixed
    arguments |= {
        "callbacks": list(callbacks),
        "logger": list(loggers) if loggers and settings.get("logger") is not False else False,
        "enable_checkpointing": has(Checkpoint),
        "gradient_clip_val": settings.get("gradient_clip_val") or 0,  # to the model, None means its own default
    }
    with quiet_lightning():
        return construct(Trainer, arguments, "trainer")


def run_fit(trainer: Trainer, model: LightningModule, data: LightningDataModule | None, snapshot: Path | None) -> None:
    """`trainer.fit`, quietly, from a snapshot if there is one."""
    try:
        with quiet_lightning():
            trainer.fit(model, datamodule=data, ckpt_path=snapshot, weights_only=True)
    except SystemExit as error:  # Lightning's answer to Ctrl-C and to SIGTERM, the second with status 0
        raise KeyboardInterrupt from error
