"""Fitting a fold and then testing it: the same `trainer.fit` and `trainer.test` as a user's own."""

import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch
from lightning import Callback
from lightning.pytorch.loggers import Logger
from threadpoolctl import threadpool_limits

from doa_dl.callbacks import MakeLabels, PatientPk
from doa_dl.data.cases import Case
from doa_dl.data.datamodule import EegDataModule
from doa_dl.data.folds import Fold
from doa_dl.data.points import PairedRecording
from doa_dl.errors import DivergedError, require
from doa_dl.locations import CURVES_FILE
from doa_dl.models.base import IndexModel
from doa_dl.models.contract import check_causal
from doa_dl.models.gradient import GradientModel
from doa_dl.models.run_stages import FinishFit
from doa_dl.settings.run import Fit
from doa_dl.settings.usage import note_used
from doa_dl.training import tools
from doa_dl.training.history import History, KeepBest, Scores
from doa_dl.training.snapshots import Snapshots
from doa_dl.training.stack.data import StackData
from doa_dl.training.stack.module import Stack
from doa_dl.training.start import keep_share_of_start, starting_model
from doa_dl.training.targets import make_callbacks, make_loggers, optimization_of
from doa_dl.training.trainer import lightning_at_work, make_trainer


@dataclass(frozen=True)
class Fitted:
    """A fold's model with the scores of each epoch, and what its test takes over from its fit."""

    network: IndexModel
    epochs: list[Scores]
    data: EegDataModule
    device: torch.device
    loggers: Sequence[Logger]
    callbacks: Sequence[Callback] = ()


def fit_fold(fit: Fit, cases: Sequence[Case], fold: Fold, run_dir: Path) -> Fitted:
    """Fit one fold's model. Its curves and snapshots go into its folder in `run_dir`."""
    folder = _folder_of(fold, run_dir)
    loggers = _loggers_of(fit, fold, run_dir)
    users_callbacks = tools.for_the_fit(make_callbacks(fit, run_dir, fold.name), bool(fold.validation))
    history = History([folder / CURVES_FILE], [loggers])
    torch.manual_seed(fold.seed)
    network = starting_model(fit)
    data = EegDataModule(cases, fold, fit.recipe)
    tensor_names = set(network.state_dict())

    snapshot = None
    if isinstance(network, GradientModel):
        network.optimization = optimization_of(fit)
        callbacks = [*users_callbacks, history, FinishFit(warns=False)]
        if tools.allow_snapshots(users_callbacks):
            snapshots = Snapshots(folder / "snapshot.ckpt", fit.snapshot_s, history)
            callbacks.append(snapshots)
            snapshot = snapshots.restore()
        if fold.validation and tools.allow_an_earlier_epoch(users_callbacks) and fit.patience is not None:
            callbacks.append(KeepBest(fit.patience))
        settings = _trainer_settings(fit, folder, bool(fold.validation), network.automatic_optimization)
        trainer = make_trainer(settings, callbacks, loggers)
    else:  # `prepare` does all of its fit
        on_the_cpu = {"default_root_dir": folder, "accelerator": "cpu", "devices": 1}
        trainer = make_trainer(on_the_cpu, users_callbacks, loggers, max_epochs=0, limit_train_batches=0)
    with lightning_at_work():
        trainer.fit(network, datamodule=data, ckpt_path=snapshot, weights_only=True)

    require(
        tensor_names <= set(network.state_dict()),
        "a callback has changed the model's layers, so its checkpoint would not open. "
        "ModelPruning needs make_pruning_permanent=true",
    )
    _require_finished(network)
    keep_share_of_start(fit, network)
    return Fitted(network, history.of_member(0), data, trainer.strategy.root_device, loggers, users_callbacks)


def fit_stack(fit: Fit, cases: Sequence[Case], folds: Sequence[Fold], run_dir: Path, cores: int) -> list[Fitted]:
    """Fit these folds as one stack, on so many `cores`. Its snapshot is in the folder of the first."""
    folders = [_folder_of(fold, run_dir) for fold in folds]
    loggers = [_loggers_of(fit, fold, run_dir) for fold in folds]
    history = History([folder / CURVES_FILE for folder in folders], loggers)
    digest = zlib.crc32(" ".join(fold.name for fold in folds).encode())
    snapshots = Snapshots(folders[0] / f"stack.{digest:08x}.ckpt", fit.snapshot_s, history)
    stack = Stack(partial(starting_model, fit), fit.stack_threads or max(1, cores // fit.threads))
    data = StackData(cases, folds, fit.recipe)

    callbacks = [MakeLabels(), history, snapshots, FinishFit(warns=False)]
    trainer = make_trainer(_trainer_settings(fit, folders[0], validates=False, clips=True), callbacks)
    try:
        with lightning_at_work(), threadpool_limits(fit.threads):  # the LSTM's kernel calls BLAS
            trainer.fit(stack, datamodule=data, ckpt_path=snapshots.restore(), weights_only=True)
    finally:
        for logger in (logger for own in loggers for logger in own):
            logger.save()
            logger.finalize("success")

    fitted = []
    for place, member in enumerate(stack.members):
        _require_finished(member)
        keep_share_of_start(fit, member)
        device = trainer.strategy.root_device
        fitted.append(Fitted(member, history.of_member(place), data.members[place], device, loggers[place]))
    return fitted


def score_fold(fitted: Fitted, scoring: str) -> tuple[list[PairedRecording], Scores]:
    """Test a model on its fold's test patients. Return the points of each recording, and the scores that were logged.

    The test has a Trainer of its own: on one device and in full precision, as the saved model will be run.
    """
    if not fitted.data.cases_of(fitted.data.fold.test):
        return [], {}
    device = fitted.device
    hardware = {"accelerator": device.type, "devices": [device.index] if device.type == "cuda" else 1}
    patient_pk = PatientPk(scoring, warns=False)
    callbacks = [*tools.for_the_test(fitted.callbacks), patient_pk]
    trainer = make_trainer(hardware, callbacks, fitted.loggers, enable_autolog_hparams=False)
    with lightning_at_work():
        (scores,) = trainer.test(fitted.network, datamodule=fitted.data, verbose=False)
    return patient_pk.tested, dict(scores)


def _folder_of(fold: Fold, run_dir: Path) -> Path:
    folder = run_dir / "folds" / fold.name
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def _loggers_of(fit: Fit, fold: Fold, run_dir: Path) -> list[Logger]:
    note_used("trainer.logger")
    return [] if fit.trainer.get("logger") is False else make_loggers(fit, run_dir, fold.name)


def _trainer_settings(fit: Fit, folder: Path, validates: bool, clips: bool) -> dict[str, object]:
    """The `trainer` settings for a fit. Those for a loop that it does not run count as unused.

    Lightning `clips` the gradients only of a model that leaves the optimiser's steps to it.
    """
    settings = {name: value for name, value in fit.trainer.items() if clips or not name.startswith("gradient_clip")}
    other_loops = "test|predict" if validates else "test|predict|val"
    note_used(*(f"trainer.{name}" for name in settings if not re.search(f"(^|_)({other_loops})_", name)))
    return {"default_root_dir": folder, **settings}


def _require_finished(network: IndexModel) -> None:
    """Refuse a model that may not be scored or saved, and leave any other as its checkpoint will open."""
    if isinstance(network, GradientModel):
        require(not network.unfinished, str(network.unfinished))
        network.float()
    network.cpu().eval()
    if not all(tensor.isfinite().all() for tensor in network.state_dict().values()):
        raise DivergedError("training diverged: a weight is no longer a number")
    if network.plugin_code:
        check_causal(network)  # again, since weights that start at zero hide what they read
