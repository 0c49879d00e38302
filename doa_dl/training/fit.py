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
from doa_dl.settings import Config
from doa_dl.training.callbacks import History, KeepBest
from doa_dl.training.checkpoint import TrainedModel
from doa_dl.training.snapshots import Snapshots
from doa_dl.training.start import starting_model
from doa_dl.training.targets import make_callbacks, make_loggers, needs_validation, optimization_of
from doa_dl.training.trainer import make_trainer, quiet_lightning

# scikit-learn does the work.
_NO_EPOCHS = {"max_epochs": 0, "accelerator": "cpu", "devices": 1, "precision": "32-true", "strategy": "auto"}


def check_fit_settings(config: Config, network: IndexModel) -> None:
    """Build once all that a fit builds, so that a wrong setting shows before any recording is read."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        watchers: dict[str, object] = dict(make_callbacks(config, Path(scratch), "trial"))
        make_loggers(config, Path(scratch), "trial")
    optimization = watchers["scheduler"] = optimization_of(config)
    validates = config["cv"]["validation_share"] and config["cv"]["name"] not in ("none", "leaky_epochs")
    for section, watcher in watchers.items():
        require(
            validates or not needs_validation(watcher),
            f"{section} monitors {getattr(watcher, 'monitor', '')}, and no fold has validation patients: "
            "set cv.validation_share=0.2, or monitor train_loss",
        )
    require(
        network.pretrains or not (config["data"].get("unlabelled") or config["data"].get("unlabelled_path")),
        f"model={network.name} has no unsupervised stage to run here, so it cannot use unlabelled recordings. "
        "Train experiment=sdae_lstm afresh, or leave them out with data.skip_bad=true",
    )
    require(
        isinstance(network, GradientModel) or not config["faults"],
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


def fit_fold(
    config: Config, cases: Sequence[Case], fold: Fold, run_dir: Path
) -> tuple[TrainedModel, list[dict[str, float]]]:
    """Return the fitted model, and the scores of each epoch. Curves and snapshots go into `run_dir`."""
    folder = run_dir / "folds" / fold.name
    folder.mkdir(parents=True, exist_ok=True)
    history = History(folder / CURVES_FILE)
    users = make_callbacks(config, run_dir, fold.name).values()
    callbacks: list[Callback] = [callback for callback in users if fold.validation or not needs_validation(callback)]
    torch.manual_seed(fold.seed)
    network, data = starting_model(config), EegDataModule(cases, fold, config)
    resume_from, fixed, loggers = None, _NO_EPOCHS, make_loggers(config, run_dir, fold.name)
    if isinstance(network, GradientModel):
        network.optimization = optimization_of(config)
        snapshots = Snapshots(folder / "snapshot.ckpt", config["snapshot_s"], history)
        callbacks += [history, snapshots]
        if fold.validation and config["patience"] is not None:
            callbacks.append(KeepBest(config["patience"]))
        resume_from, fixed = snapshots.restore(), {}
    try:
        with quiet_lightning():
            trainer = make_trainer({"default_root_dir": folder} | config["trainer"], callbacks, loggers, **fixed)
            trainer.fit(network, data, ckpt_path=resume_from, weights_only=True)
    except SystemExit as error:  # Lightning's answer to Ctrl-C and to SIGTERM, the second with status 0
        raise KeyboardInterrupt from error
    network.cpu().eval()
    if not all(tensor.isfinite().all() for tensor in network.state_dict().values()):
        raise DivergedError("training diverged: a weight is no longer a number")
    if network.plugin_code:
        check_causal(network)  # again, since weights that start at zero hide what they read
    return TrainedModel(network), history.epochs
