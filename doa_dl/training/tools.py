"""Lightning's own callbacks within a run: which of them a fit and its test get, and which settings they rule out."""

import tempfile
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from lightning import Callback
from lightning.pytorch.callbacks import (
    BackboneFinetuning,
    BaseFinetuning,
    BatchSizeFinder,
    Checkpoint,
    LearningRateFinder,
    ModelPruning,
    OnExceptionCheckpoint,
    StochasticWeightAveraging,
    ThroughputMonitor,
)

from doa_dl.callbacks import MakeLabels, PatientPk
from doa_dl.errors import UserError, require, warn
from doa_dl.models.base import IndexModel
from doa_dl.models.gradient import GradientModel
from doa_dl.models.optimization import Optimization
from doa_dl.settings.run import Fit
from doa_dl.settings.sections import CrossValidation
from doa_dl.training.targets import make_callbacks, make_loggers, needs_validation, optimization_of

# A checkpoint does not hold all that these have done. So their fit resumes from its start, and ends the same.
_CANNOT_RESUME = (ModelPruning, StochasticWeightAveraging, BaseFinetuning, BatchSizeFinder, LearningRateFinder)
# They give the final weights, which no earlier epoch has.
_SET_FINAL_WEIGHTS = (ModelPruning, StochasticWeightAveraging)
# They would save or tune the model again, or take a whole recording for a batch.
_NOT_FOR_TESTS = (Checkpoint, BatchSizeFinder, ThroughputMonitor, BaseFinetuning, PatientPk, *_SET_FINAL_WEIGHTS)


def for_the_fit(callbacks: Mapping[str, Callback], validates: bool) -> list[Callback]:
    """Leave out those that need validation patients if the fit has none, and one that would resume another fit."""
    return [
        callback
        for callback in callbacks.values()
        if (validates or not needs_validation(callback)) and not isinstance(callback, OnExceptionCheckpoint)
    ]


def for_the_test(callbacks: Sequence[Callback]) -> list[Callback]:
    return [callback for callback in callbacks if not isinstance(callback, _NOT_FOR_TESTS)]


def allow_snapshots(callbacks: Sequence[Callback]) -> bool:
    return not any(isinstance(callback, _CANNOT_RESUME) for callback in callbacks)


def allow_an_earlier_epoch(callbacks: Sequence[Callback]) -> bool:
    """Whether the fit may end with the weights of its best epoch, as `patience` has it."""
    return not any(isinstance(callback, _SET_FINAL_WEIGHTS) for callback in callbacks)


def check_fit_settings(fit: Fit, network: IndexModel, cv: CrossValidation) -> None:
    """Build once all that a fit builds, so that a wrong setting shows before any recording is read."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        watchers: dict[str, object] = dict(make_callbacks(fit, Path(scratch), "trial"))
        make_loggers(fit, Path(scratch), "trial")
    _warn_of_callbacks(watchers, fit, cv)
    unfreezing = [section for section, callback in watchers.items() if isinstance(callback, BaseFinetuning)]
    for section in unfreezing:
        require(
            hasattr(network, "backbone") or not isinstance(watchers[section], BackboneFinetuning),
            f"{section} (BackboneFinetuning) needs a model with a part named backbone, which {network.name} has not",
        )
    optimization = watchers["scheduler"] = optimization_of(fit)
    validates = cv.validation_share and cv.by_patient
    for section, watcher in watchers.items():
        require(
            validates or not needs_validation(watcher),
            f"{section} monitors {getattr(watcher, 'monitor', '')}, and no fold has validation patients: "
            "set cv.validation_share=0.2, or monitor train_loss",
        )
    require(
        isinstance(network, GradientModel) or not fit.recipe.faults,
        f"model={network.name} is not trained on crops, so it cannot use faults: use augment.copies in their place",
    )
    takes_them = type(network).configure_optimizers is GradientModel.configure_optimizers
    require(
        takes_them or optimization == Optimization(),
        f"model={network.name} has no optimiser, or makes its own, so optimizer and scheduler are not read",
    )
    if isinstance(network, GradientModel) and takes_them:
        weights = [torch.nn.Parameter(torch.zeros(2, 2))]
        optimizer = optimization.make_optimizer(
            weights, network.learning_rate, network.weight_decay, network.momentum, network.default_optimizer
        )
        scheduler = optimization.make_schedule(optimizer, steps=100, epochs=10)["scheduler"]
        if unfreezing and not isinstance(scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau):
            _require_room_for_a_group(optimizer, scheduler, unfreezing[0])


def sets_its_own_rate(fit: Fit) -> bool:
    """Whether the first rate is the same whatever the model's own, as it is under `OneCycleLR`."""
    optimization, rates = optimization_of(fit), set()
    for learning_rate in (0.01, 0.02):
        optimizer = optimization.make_optimizer([torch.nn.Parameter(torch.zeros(2, 2))], learning_rate, 0, None)
        optimization.make_schedule(optimizer, steps=100, epochs=10)
        rates.add(float(optimizer.param_groups[0]["lr"]))
    return len(rates) == 1 and 0 not in rates  # a warm-up may start from nothing


def _warn_of_callbacks(callbacks: Mapping[str, Any], fit: Fit, cv: CrossValidation) -> None:
    for section, callback in callbacks.items():
        named = f"{section} ({type(callback).__name__})"
        require(
            not (isinstance(callback, MakeLabels) and callback.settings),
            f"{named} would change the label behind the report's back: choose it with label=NAME",
        )
        if isinstance(callback, OnExceptionCheckpoint):
            warn(f"{named} is left out, since each fit would resume from another's file. snapshot_s does its job")
        if not allow_an_earlier_epoch([callback]) and cv.validation_share and fit.patience is not None:
            warn(f"{named} gives the final weights by averaging or pruning, so patience is not applied")
        if not allow_snapshots([callback]):
            warn(f"{named} cannot be resumed within a fit, so a fit that is interrupted starts again")


def _require_room_for_a_group(optimizer: torch.optim.Optimizer, scheduler: Any, section: str) -> None:
    optimizer.add_param_group({"params": [torch.nn.Parameter(torch.zeros(2, 2))]})
    try:
        with warnings.catch_warnings(action="ignore"):  # that the optimiser has made no step
            for _ in range(5):
                scheduler.step()
    except (ValueError, KeyError, IndexError) as error:
        raise UserError(
            f"{section} adds the weights that it unfreezes to the optimiser, which {type(scheduler).__name__} cannot "
            "follow: leave out scheduler, or choose another"
        ) from error
