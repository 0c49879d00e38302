"""Fitting one fold: the same `trainer.fit(model, data)` as a user's own, with the run's callbacks."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import torch
from lightning import Callback

from doa_dl.data.cases import Case
from doa_dl.data.datamodule import EegDataModule
from doa_dl.data.folds import Fold
from doa_dl.errors import DivergedError, require
from doa_dl.locations import CURVES_FILE
from doa_dl.models.base import IndexModel
from doa_dl.models.contract import check_causal
from doa_dl.models.gradient import GradientModel
from doa_dl.models.optimization import Optimization
from doa_dl.models.trained import TrainedModel
from doa_dl.settings.run import Fit
from doa_dl.settings.sections import CrossValidation
from doa_dl.training.history import History, KeepBest
from doa_dl.training.snapshots import Snapshots
from doa_dl.training.start import starting_model
from doa_dl.training.targets import make_callbacks, make_loggers, needs_validation, optimization_of
from doa_dl.training.trainer import make_trainer, run_fit

# scikit-learn does the work.
_NO_EPOCHS = {"max_epochs": 0, "accelerator": "cpu", "devices": 1, "precision": "32-true", "strategy": "auto"}


def check_fit_settings(fit: Fit, network: IndexModel, cv: CrossValidation) -> None:
    """Build once all that a fit builds, so that a wrong setting shows before any recording is read."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        watchers: dict[str, object] = dict(make_callbacks(fit, Path(scratch), "trial"))
        make_loggers(fit, Path(scratch), "trial")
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
        optimization.make_schedule(optimizer, steps=100, epochs=10)


def fit_fold(fit: Fit, cases: Sequence[Case], fold: Fold, run_dir: Path) -> tuple[TrainedModel, list[dict[str, float]]]:
    """Return the fitted model, and the scores of each epoch. Curves and snapshots go into `run_dir`."""
    folder = run_dir / "folds" / fold.name
    folder.mkdir(parents=True, exist_ok=True)
    history = History(folder / CURVES_FILE)
    users = make_callbacks(fit, run_dir, fold.name).values()
    callbacks: list[Callback] = [callback for callback in users if fold.validation or not needs_validation(callback)]
    torch.manual_seed(fold.seed)
    network, data = starting_model(fit), EegDataModule(cases, fold, fit.recipe)
    resume_from, fixed, loggers = None, _NO_EPOCHS, make_loggers(fit, run_dir, fold.name)
    if isinstance(network, GradientModel):
        network.optimization = optimization_of(fit)
        snapshots = Snapshots(folder / "snapshot.ckpt", fit.snapshot_s, history)
        callbacks += [history, snapshots]
        if fold.validation and fit.patience is not None:
            callbacks.append(KeepBest(fit.patience))
        resume_from, fixed = snapshots.restore(), {}
    run_fit(
        make_trainer({"default_root_dir": folder, **fit.trainer}, callbacks, loggers, **fixed),
        network,
        data,
        resume_from,
    )
    network.cpu().eval()
    if not all(tensor.isfinite().all() for tensor in network.state_dict().values()):
        raise DivergedError("training diverged: a weight is no longer a number")
    if network.plugin_code:
        check_causal(network)  # again, since weights that start at zero hide what they read
    return TrainedModel(network), history.epochs
