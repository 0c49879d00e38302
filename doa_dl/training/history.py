"""The callbacks that keep a fit's scores, and the weights of its best epoch."""

import json
import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import Logger
from torch import Tensor

from doa_dl.errors import DivergedError
from doa_dl.models.run_stages import loss_of_batch

Scores = dict[str, float]


class History(Callback):
    """Keeps each epoch's scores under the name of its stage, and stops a fit whose loss is no longer a number.

    It serves one model, or each member of a stack. The losses leave the device once an epoch.

    Args:
        paths: For each member, a file that gets a line of JSON as each epoch ends. The run feeds MLflow from it.
        loggers: For each member, those that get its losses and its learning rate.

    Attributes:
        epochs: For each epoch so far, the scores of each member.
    """

    def __init__(self, paths: Sequence[Path], loggers: Sequence[Sequence[Logger]]) -> None:
        self._paths = paths
        self._loggers = loggers
        self._losses: dict[str, list[Tensor]] = defaultdict(list)
        self._rates: list[float] = []
        self.epochs: list[list[Scores]] = []

    def of_member(self, place: int) -> list[Scores]:
        return [members[place] for members in self.epochs]

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._write(trainer, self.epochs, "w")

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, *_: Any) -> None:
        if "loss" in (outputs or {}):
            losses = outputs["member_losses"] if "member_losses" in outputs else loss_of_batch(trainer, outputs)[None]
            self._losses[pl_module.stage.name].append(losses)

    def on_before_optimizer_step(self, trainer: Trainer, pl_module: LightningModule, optimizer: Any) -> None:
        self._rates.append(float(optimizer.param_groups[0]["lr"]))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        members: list[Scores] = [{} for _ in self._paths]
        for stage, losses in self._losses.items():
            means = trainer.strategy.reduce(torch.stack(losses).float().mean(0))
            for scores, loss in zip(members, means.tolist(), strict=True):
                if not math.isfinite(loss):
                    raise DivergedError(
                        f"training diverged: the loss became {loss} in epoch {trainer.current_epoch + 1}, in {stage}"
                    )
                scores[f"{stage}/loss"] = loss
        rate = {"learning_rate": sum(self._rates) / len(self._rates)} if self._rates else {}
        self._losses.clear()
        self._rates.clear()

        for scores, loggers in zip(members, self._loggers, strict=True):
            # Lightning logs this itself, to the loggers that are the Trainer's own.
            last_loss = {"train_loss": [*scores.values()][-1]} if scores and not trainer.loggers else {}
            for logger in loggers:
                logger.log_metrics(scores | rate | last_loss, step=trainer.global_step - 1)
        logged = {key: float(value) for key, value in trainer.callback_metrics.items() if key != "train_loss"}
        logged = {f"{pl_module.stage.name}/{key}": value for key, value in (logged | rate).items()}
        self.epochs.append([scores | logged for scores in members])
        self._write(trainer, self.epochs[-1:], "a")

    def _write(self, trainer: Trainer, epochs: list[list[Scores]], mode: str) -> None:
        if not trainer.is_global_zero:
            return
        for place, path in enumerate(self._paths):
            with path.open(mode, encoding="utf-8") as file:
                file.writelines(json.dumps(members[place]) + "\n" for members in epochs)


class KeepBest(Callback):
    """Ends the last stage after `patience` epochs without a lower validation MAE, and restores its best weights."""

    def __init__(self, patience: int) -> None:
        self.patience = patience
        self._best: dict[str, Any] = {"mae": math.inf, "epoch": 0, "weights": None}
        self._validated: dict[str, Tensor] | None = None

    def on_validation_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if not batch_idx:  # now, since an average of the weights stands in for them only while they are validated
            self._validated = {name: tensor.clone() for name, tensor in pl_module.state_dict().items()}

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.sanity_checking or not pl_module.past_pretraining:
            return
        mae = float(trainer.callback_metrics["val_mae"])
        if mae < self._best["mae"]:
            self._best = {"mae": mae, "epoch": trainer.current_epoch, "weights": self._validated}
        trainer.should_stop |= trainer.current_epoch - self._best["epoch"] >= self.patience

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self._best["weights"] is not None:
            pl_module.load_state_dict(self._best["weights"])
        elif pl_module.past_pretraining:
            pl_module.fit_cautions.append("patience: the last stage was never validated, so its last epoch is kept.")

    def state_dict(self) -> dict[str, Any]:
        return self._best

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._best = state_dict
