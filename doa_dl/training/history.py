"""The callbacks that only a run's fits have."""

import json
import math
from collections import defaultdict
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor

from doa_dl.errors import DivergedError


class History(Callback):
    """Keeps each epoch's scores under the name of its stage, and stops a fit whose loss is no longer a number.

    `path` gets a line of JSON as each epoch ends, from which the run's own process feeds MLflow.
    """

    def __init__(self, path: Path | None = None) -> None:
        self.path = path
        self.epochs: list[dict[str, float]] = []
        self._losses: dict[str, list[Tensor]] = defaultdict(list)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._write(trainer, self.epochs, "w")

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, *_: Any) -> None:
        if outputs:
            self._losses[pl_module.stage.name].append(outputs["loss"])

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        logged = {key: float(value) for key, value in trainer.callback_metrics.items() if key != "train_loss"}
        scores = {f"{pl_module.stage.name}/{key}": value for key, value in logged.items()}
        for stage, losses in self._losses.items():
            loss = scores[f"{stage}/loss"] = float(trainer.strategy.reduce(torch.stack(losses).float().mean()))
            if not math.isfinite(loss):
                raise DivergedError(
                    f"training diverged: the loss became {loss} in epoch {trainer.current_epoch + 1}, in {stage}"
                )
            for logger in trainer.loggers:
                logger.log_metrics({f"{stage}/loss": loss}, step=trainer.global_step - 1)
        self._losses.clear()
        self.epochs.append(scores)
        self._write(trainer, [scores], "a")

    def _write(self, trainer: Trainer, epochs: list[dict[str, float]], mode: str) -> None:
        if self.path is not None and trainer.is_global_zero:
            with self.path.open(mode, encoding="utf-8") as file:
                file.writelines(json.dumps(scores) + "\n" for scores in epochs)


class KeepBest(Callback):
    """Ends the last stage after `patience` epochs without a lower validation MAE, and restores its best weights."""

    def __init__(self, patience: int) -> None:
        self.patience = patience
        self._best: dict[str, Any] = {"mae": math.inf, "epoch": 0, "weights": None}

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.sanity_checking or not pl_module.past_pretraining:
            return
        mae = float(trainer.callback_metrics["val_mae"])
        if mae < self._best["mae"]:
            weights = {name: tensor.clone() for name, tensor in pl_module.state_dict().items()}
            self._best = {"mae": mae, "epoch": trainer.current_epoch, "weights": weights}
        trainer.should_stop |= trainer.current_epoch - self._best["epoch"] >= self.patience

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._best["weights"] is not None:
            pl_module.load_state_dict(self._best["weights"])

    def state_dict(self) -> dict[str, Any]:
        return self._best

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._best = state_dict
