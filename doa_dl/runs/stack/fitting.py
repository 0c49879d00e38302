"""Fitting several folds as one stack."""

import json
import math
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.loggers import Logger
from threadpoolctl import threadpool_limits

from doa_dl.data.cases import Case
from doa_dl.data.datamodule import EegDataModule
from doa_dl.data.folds import Fold
from doa_dl.errors import DivergedError, require
from doa_dl.locations import CURVES_FILE
from doa_dl.models.base import IndexModel
from doa_dl.models.lstm import Lstm
from doa_dl.models.optimization import Optimization
from doa_dl.models.sdae_lstm import SdaeLstm
from doa_dl.models.trained import TrainedModel
from doa_dl.runs.fit.snapshots import Snapshots
from doa_dl.runs.fit.start import starting_model
from doa_dl.runs.fit.targets import make_loggers, optimization_of
from doa_dl.runs.fit.trainer import make_trainer, run_fit
from doa_dl.runs.stack.crops import CropTable
from doa_dl.runs.stack.model import Stack
from doa_dl.settings.run import Fit
from doa_dl.settings.sections import CrossValidation


def check_stack_settings(fit: Fit, network: IndexModel, cv: CrossValidation, ranks: int) -> None:
    """Refuse what the members of a stack could not each have for themselves."""
    require(type(network) in (Lstm, SdaeLstm), f"stack is for sdae_lstm and lstm, and not for {network.name}")
    trainer = fit.trainer
    unfit = {
        "faults": fit.recipe.faults,
        "states": fit.recipe.method.states,
        "label=none": fit.recipe.method.pretrains_alone,
        "callbacks": any(fit.callbacks.values()),
        "an optimizer or a scheduler": optimization_of(fit) != Optimization(),
        "cv.validation_share": cv.validation_share,
        "cv=leaky_epochs": cv.name == "leaky_epochs",
        "model.select_best": network.select_best,
        "several trainer.devices": ranks > 1,
        "trainer.precision": str(trainer.get("precision")) not in ("32", "32-true", "None"),
        "trainer.gradient_clip_algorithm": trainer.get("gradient_clip_algorithm") == "value",
        "trainer.enable_checkpointing": trainer.get("enable_checkpointing"),
    }
    given = [name for name, value in unfit.items() if value]
    require(not given, f"stack cannot be combined with {', '.join(given)}: leave that out, or set stack=null")


class _Histories(Callback):
    """What `History` does, for each member. The losses leave the device once an epoch."""

    def __init__(self, paths: Sequence[Path], loggers: Sequence[Sequence[Logger]]) -> None:
        self.paths, self.loggers = paths, loggers
        self.epochs: list[Any] = []  # each is a list, with the scores of each member

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._write(self.epochs, "w")

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        stages = dict.fromkeys(stage for stage, _ in pl_module.losses)
        means = [
            torch.stack([losses for name, losses in pl_module.losses if name == stage]).mean(0) for stage in stages
        ]
        pl_module.losses.clear()
        keys = [f"{stage}/loss" for stage in stages]
        self.epochs.append([dict(zip(keys, own, strict=True)) for own in torch.stack(means).T.tolist()])
        for scores, loggers in zip(self.epochs[-1], self.loggers, strict=True):
            if not math.isfinite(sum(scores.values())):
                raise DivergedError("a member of the stack diverged")
            for logger in loggers:
                logger.log_metrics(scores | {"train_loss": scores[keys[-1]]}, step=trainer.global_step - 1)
        self._write(self.epochs[-1:], "a")

    def _write(self, epochs: list[Any], mode: str) -> None:
        for place, path in enumerate(self.paths):
            with path.open(mode, encoding="utf-8") as file:
                file.writelines(json.dumps(epoch[place]) + "\n" for epoch in epochs)


def make_stack(fit: Fit, cases: Sequence[Case], folds: Sequence[Fold]) -> Stack:
    """Each member starts with the weights and the scaling that a fit by itself would."""
    members: list[Any] = []
    modules = [EegDataModule(cases, fold, fit.recipe, held_bytes=0) for fold in folds]
    for data in modules:
        torch.manual_seed(data.fold.seed)
        members.append(starting_model(fit))
        members[-1].begin_fit(data)
    return Stack(members, CropTable(modules, members[0].chosen.tolist()))


def fit_stack(
    fit: Fit, cases: Sequence[Case], folds: Sequence[Fold], run_dir: Path
) -> list[tuple[TrainedModel, list[dict[str, float]]]]:
    """What `fit_fold` gives, for each of these folds. The snapshot is in the first one's folder."""
    folders = [run_dir / "folds" / fold.name for fold in folds]
    loggers = [make_loggers(fit, run_dir, fold.name) if fit.trainer.get("logger", True) else [] for fold in folds]
    histories = _Histories([folder / CURVES_FILE for folder in folders], loggers)
    members = zlib.crc32(" ".join(fold.name for fold in folds).encode())
    snapshots = Snapshots(folders[0] / f"stack{members:08x}.ckpt", fit.snapshot_s, histories)
    stack = make_stack(fit, cases, folds)
    try:
        with threadpool_limits(fit.threads):  # the kernel calls BLAS
            trainer = make_trainer({"default_root_dir": folders[0], **fit.trainer}, [histories, snapshots])
            run_fit(trainer, stack, None, snapshots.restore())
    finally:
        for logger in (logger for own in loggers for logger in own):
            logger.save()
            logger.finalize("success")
    if not all(weight.isfinite().all() for weight in stack.weights):
        raise DivergedError("a member of the stack diverged")
    return [
        (TrainedModel(member.eval()), [epoch[place] for epoch in histories.epochs])
        for place, member in enumerate(stack.members)
    ]
