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
from doa_dl.errors import DivergedError
from doa_dl.locations import CURVES_FILE
from doa_dl.models.base import IndexModel
from doa_dl.models.contract import check_causal
from doa_dl.models.lstm import Lstm
from doa_dl.models.sdae_lstm import SdaeLstm
from doa_dl.models.trained import TrainedModel
from doa_dl.settings.run import Fit
from doa_dl.training.snapshots import Snapshots
from doa_dl.training.stack.base import Stack
from doa_dl.training.stack.crops import CropTable
from doa_dl.training.stack.lstm_stack import LstmStack
from doa_dl.training.stack.mapped_stack import MappedStack
from doa_dl.training.start import starting_model
from doa_dl.training.targets import make_loggers
from doa_dl.training.trainer import make_trainer, run_fit

_HELD_BYTES = 2**24


def has_own_stack(fit: Fit, network: IndexModel) -> bool:
    """Whether `LstmStack` serves."""
    is_plain = not (fit.recipe.faults or fit.recipe.method.states or network.select_best)
    return type(network) in (Lstm, SdaeLstm) and is_plain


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


def make_stack(fit: Fit, cases: Sequence[Case], folds: Sequence[Fold], threads: int = 1) -> Stack:
    """Each member starts with the weights and the scaling that a fit by itself would."""
    members: list[Any] = []
    by_hand = has_own_stack(fit, starting_model(fit))  # that one holds all features once, in a table of its own
    modules = [EegDataModule(cases, fold, fit.recipe, held_bytes=0 if by_hand else _HELD_BYTES) for fold in folds]
    for data in modules:
        torch.manual_seed(data.fold.seed)
        members.append(starting_model(fit))
        members[-1].begin_fit(data)
    if by_hand:
        return LstmStack(members, CropTable(modules, members[0].chosen.tolist()), threads)
    return MappedStack(members, modules)


def fit_stack(
    fit: Fit, cases: Sequence[Case], folds: Sequence[Fold], run_dir: Path, cores: int
) -> list[tuple[TrainedModel, list[dict[str, float]]]]:
    """What `fit_fold` gives, for each of these folds. The snapshot is in the first one's folder.

    An `LstmStack` spreads over `cores`, unless `stack_threads` is set.
    """
    folders = [run_dir / "folds" / fold.name for fold in folds]
    loggers = [make_loggers(fit, run_dir, fold.name) if fit.trainer.get("logger", True) else [] for fold in folds]
    histories = _Histories([folder / CURVES_FILE for folder in folders], loggers)
    members = zlib.crc32(" ".join(fold.name for fold in folds).encode())
    snapshots = Snapshots(folders[0] / f"stack{members:08x}.ckpt", fit.snapshot_s, histories)
    stack = make_stack(fit, cases, folds, fit.stack_threads or cores)
    if isinstance(stack, LstmStack):
        torch.set_num_threads(1)
    try:
        with threadpool_limits(torch.get_num_threads()):  # the kernel calls BLAS
            trainer = make_trainer({"default_root_dir": folders[0], **fit.trainer}, [histories, snapshots])
            run_fit(trainer, stack, None, snapshots.restore())
    finally:
        for logger in (logger for own in loggers for logger in own):
            logger.save()
            logger.finalize("success")
    if not all(weight.isfinite().all() for weight in stack.weights):
        raise DivergedError("a member of the stack diverged")
    for member in stack.members:
        if member.plugin_code:
            check_causal(member)
    return [
        (TrainedModel(member.eval()), [epoch[place] for epoch in histories.epochs])
        for place, member in enumerate(stack.members)
    ]
