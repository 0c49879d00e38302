"""The callbacks that take a model through its stages within one `trainer.fit`. Every `GradientModel` adds them.

Lightning's searches for a batch size and a learning rate run without callbacks. So they try the last stage, which a
model is in until training starts, and what they find holds from the first step on.
"""

import math
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, SpikeDetection, StochasticWeightAveraging
from torch import Tensor

from doa_dl.callbacks.finding import callbacks_of
from doa_dl.errors import require, warn
from doa_dl.models.averaging import CHANGE_WEIGHTS, GuardAverages
from doa_dl.models.stages import epochs_before


def add_own_callbacks(trainer: Any, model: Any) -> None:
    """Give a Trainer those that it lacks, each in its place among the user's.

    This is for a model's `setup`, and not for `configure_callbacks`, which a subclass may replace.
    """
    finish = callbacks_of(trainer, FinishFit) or [FinishFit()]
    others = [one for one in trainer.callbacks if not isinstance(one, RunStages | GuardAverages | FinishFit)]
    if changers := callbacks_of(trainer, *CHANGE_WEIGHTS):
        guard = GuardAverages()
        others.insert(others.index(changers[-1]) + 1, guard)
        guard.restart(trainer, model)  # an average was copied before the scaling was fitted
    trainer.callbacks = [RunStages(), *others, *finish]


class RunStages(Callback):
    """Gives each stage a new optimiser, and logs `train_loss`. It comes first, so that the others meet that one."""

    def __init__(self) -> None:
        self._losses: list[Tensor] = []
        self._own_groups = 0  # of the optimiser, before any that a callback adds
        self._added_groups: list[dict[str, Any]] = []

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        is_resumed = pl_module.stage_plan is not None
        plan = pl_module.planned_stages(trainer)
        _require_swa_within_the_last_stage(trainer, plan.starts[-1], pl_module.stages()[len(plan.starts) - 1].name)
        self._own_groups = len(trainer.optimizers[0].param_groups) if trainer.optimizers else 0
        self._added_groups = []
        has_stages = len(set(plan.starts)) > 1
        require(
            len(trainer.optimizers) < 2 or not has_stages,
            "stages are counted in the steps of one optimiser, so a model with several stages cannot have more",
        )
        if is_resumed:
            return
        if trainer.global_step and has_stages:
            pl_module.fit_cautions.append(
                f"A Trainer that was used before: its {trainer.global_step} steps are missing from the first stages. "
                "Make a new Trainer for each model."
            )
        self._begin_stage(trainer, pl_module, plan.stage_at(trainer.global_step))

    def on_train_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._follow_plan(trainer, pl_module)

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, batch: Any, batch_idx: int) -> None:
        self._follow_plan(trainer, pl_module)  # in a short fit, a stage may begin within an epoch
        if pl_module.stage_number < len(pl_module.stage_plan.starts) - 1:
            _forget_scores(trainer, EarlyStopping)

    def _follow_plan(self, trainer: Trainer, model: Any) -> None:
        number = model.stage_plan.stage_at(trainer.global_step)
        if number != model.stage_number:
            self._begin_stage(trainer, model, number)

    def _begin_stage(self, trainer: Trainer, model: Any, number: int) -> None:
        is_another = number != model.stage_number
        model.enter_stage(number)
        if is_another or model.optimizer_is_outdated():
            self._renew_optimizer(trainer)
        if is_another and trainer.global_step:
            # Until the last stage the index is not meant to be good, and each stage has a loss of another size.
            _forget_scores(trainer, EarlyStopping, ModelCheckpoint)
            for detector in callbacks_of(trainer, SpikeDetection):
                detector.running_mean.reset()
            for guard in callbacks_of(trainer, GuardAverages):
                guard.restart(trainer, model)

    def _renew_optimizer(self, trainer: Trainer) -> None:
        """Have the model configure its optimiser again. Weights that a callback has unfrozen keep their own rate."""
        for place, group in enumerate(trainer.optimizers[0].param_groups[self._own_groups :]):
            if place < len(self._added_groups):
                self._added_groups[place]["lr"] = group["lr"]
            else:
                self._added_groups.append(group)  # with all its weights, of which a stage may train only some

        trainer.strategy.setup_optimizers(trainer)
        optimizer = trainer.optimizers[0]
        self._own_groups = len(optimizer.param_groups)
        trained = {weight for group in optimizer.param_groups for weight in group["params"]}
        for added in self._added_groups:
            weights = set(added["params"])
            for group in optimizer.param_groups:
                group["params"] = [weight for weight in group["params"] if weight not in weights]
            optimizer.add_param_group(added | {"params": [weight for weight in added["params"] if weight in trained]})

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        if not batch_idx:
            self._losses = []
        if "loss" in (outputs or {}):
            self._losses.append(loss_of_batch(trainer, outputs))
        # Once an epoch, since logging takes a tenth of a small model's step.
        is_last = batch_idx + 1 == trainer.num_training_batches or trainer.global_step == trainer.max_steps
        if is_last and self._losses:
            mean = torch.stack(self._losses).mean()
            pl_module.log("train_loss", mean, prog_bar=True, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)


class FinishFit(Callback):
    """Has the model check itself, once every other callback has done with its weights.

    Args:
        warns: Whether to warn of its `fit_cautions`. A run puts them into its report instead.
    """

    def __init__(self, warns: bool = True) -> None:
        self._warns = warns

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        pl_module.finish_fit()

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self._warns:
            if pl_module.unfinished:
                warn(pl_module.unfinished)
            for caution in pl_module.fit_cautions:
                warn(caution)


def loss_of_batch(trainer: Trainer, outputs: dict[str, Tensor]) -> Tensor:
    """Undo Lightning's division of the loss by the number of accumulated batches."""
    if trainer.accumulate_grad_batches == 1:
        return outputs["loss"]
    return outputs["loss"] * trainer.accumulate_grad_batches


def _forget_scores(trainer: Trainer, *kinds: type) -> None:
    """Make the callbacks of these `kinds` take the next score that they monitor for the best so far."""
    for callback in callbacks_of(trainer, *kinds):
        if callback.monitor is None:
            continue
        worst = torch.tensor(math.inf if callback.mode == "min" else -math.inf)
        if isinstance(callback, EarlyStopping):
            callback.wait_count = 0
            callback.best_score = worst
        else:
            callback.best_k_models = dict.fromkeys(callback.best_k_models, worst)
            callback.kth_value = worst


def _require_swa_within_the_last_stage(trainer: Trainer, first_step: int, stage: str) -> None:
    for swa in callbacks_of(trainer, StochasticWeightAveraging):
        first_epoch = math.ceil(epochs_before(trainer, first_step))
        # It takes the weights as an epoch begins, and counts its epochs from 1.
        require(
            first_epoch <= swa.swa_start <= swa.swa_end,
            f"StochasticWeightAveraging must begin within the last stage, {stage}, or it would average untrained "
            f"weights: set swa_epoch_start from {first_epoch + 1} to {swa.swa_end + 1}",
        )
