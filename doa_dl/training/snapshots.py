"""Saving a long fit as it goes, so that a killed job loses minutes."""

import time
from pathlib import Path
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint

from doa_dl.training.history import History

_KEY = "history"


class Snapshots(Checkpoint):
    """One Lightning checkpoint for a whole fit, rewritten at the end of an epoch every `interval_s`.

    It alone holds the `epochs` of the `history`, whose scores name patients.
    """

    def __init__(self, path: Path, interval_s: float, history: History) -> None:
        self.path, self.interval_s, self.history = path, interval_s, history
        self._saved_at, self._saving = time.monotonic(), False

    def restore(self) -> Path | None:
        """Take up the history of the snapshot, and return its path, if there is an intact one."""
        try:
            epochs = torch.load(self.path, "cpu", weights_only=True)[_KEY]
        except Exception:  # missing or damaged: the fit starts again, and ends the same
            return None
        # That of an earlier release has one model's scores by themselves.
        self.history.epochs = [scores if isinstance(scores, list) else [scores] for scores in epochs]
        return self.path

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        last = trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs
        if trainer.strategy.broadcast(not last and time.monotonic() - self._saved_at >= self.interval_s):
            self._saving = True
            trainer.save_checkpoint(self.path, weights_only=False)
            self._saved_at, self._saving = time.monotonic(), False

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        if self._saving:
            checkpoint[_KEY] = self.history.epochs
