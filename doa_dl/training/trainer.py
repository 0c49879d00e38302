"""The Lightning Trainer of a run's fits."""

import io
import logging
import signal
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelCheckpoint, ModelSummary, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from doa_dl.errors import UserError, first_line, require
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


class _KeepSigterm(Callback):
    """Gives SIGTERM back to a handler that the process had. Lightning's would end a fit that Slurm means to requeue."""

    def __init__(self) -> None:
        self._handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if callable(self._handler) and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._handler)

    on_sanity_check_start = on_test_start = on_train_start


def make_trainer(
    settings: Arguments, callbacks: Sequence[Callback] = (), loggers: Sequence[Logger] = (), **fixed: Any
) -> Trainer:
    """From the `trainer` settings, which `fixed` overrules."""
    epochs = settings.get("max_epochs", 1)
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
        "callbacks": [*callbacks, _KeepSigterm()],
        "logger": list(loggers) if loggers and settings.get("logger") is not False else False,
        "enable_checkpointing": has(Checkpoint),
        "gradient_clip_val": settings.get("gradient_clip_val") or 0,  # to the model, None means its own default
    }
    with quiet_lightning():
        return construct(Trainer, arguments, "trainer")


@contextmanager
def lightning_at_work() -> Iterator[None]:
    """Around `trainer.fit` or `trainer.test`: keep it quiet, and give its ways of stopping their usual form."""
    try:
        with quiet_lightning():
            yield
    except MisconfigurationException as error:
        raise UserError(f"Lightning refuses these settings: {first_line(error)}") from error
    except SystemExit as error:
        # Lightning's answer to SIGTERM, with status 0, and to Ctrl-C. A cluster's own exit must stay as it is.
        if isinstance(error, SIGTERMException) or isinstance(error.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from error
        raise
