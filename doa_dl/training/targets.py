"""The groups whose settings name a class by `_target_`: callbacks, loggers, the optimiser and the scheduler."""

import importlib
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import hydra
import torch
from hydra.errors import InstantiationException
from lightning import Callback
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import Logger

from doa_dl.errors import UserError, did_you_mean, first_line, require
from doa_dl.models.optimization import Optimization
from doa_dl.plugins.building import construct, parameters_of
from doa_dl.plugins.loading import plugin_failure
from doa_dl.settings.resolving import PLACEHOLDERS
from doa_dl.settings.run import Fit
from doa_dl.settings.schema import Arguments


def _factory(section: str, settings: Any) -> partial:
    """The class of `_target_`, with the other settings as its arguments. Those may have targets of their own."""
    require(isinstance(settings, Mapping), f"{section} must hold a _target_ and its arguments, got {settings!r}")
    near = did_you_mean("_target_", map(str, settings)).replace("did you mean", "it has").rstrip("?")
    require("_target_" in settings, f"{section} needs a _target_, the class to make{near}")
    try:
        return hydra.utils.instantiate({**settings, "_partial_": True}, _convert_="all")
    except InstantiationException as error:
        cause = error.__cause__
        if isinstance(cause, ImportError) and str(settings["_target_"]) in str(cause):
            raise UserError(f"{section}._target_: {_not_found(str(settings['_target_']))}") from error
        failure = plugin_failure(cause) if isinstance(cause, Exception) else None
        raise UserError(f"the settings of {section} do not fit: {failure or first_line(cause or error)}") from error


def _not_found(target: str) -> str:
    module, _, name = target.rpartition(".")
    try:
        return f"{module} has no {name}{did_you_mean(name, dir(importlib.import_module(module)))}"
    except (ImportError, ValueError) as error:
        return f"{target} cannot be imported ({first_line(error)}); name a file of your own with plugins=[FILE]"


def _with_paths(settings: Any, run_dir: Path, fit_name: str) -> Any:
    if isinstance(settings, Mapping):
        return {key: _with_paths(value, run_dir, fit_name) for key, value in settings.items()}
    if isinstance(settings, list):
        return [_with_paths(value, run_dir, fit_name) for value in settings]
    if isinstance(settings, str):
        paths = {"output_dir": run_dir / "folds" / fit_name, "run_dir": run_dir, "fit_name": fit_name}
        for key, path in paths.items():
            settings = settings.replace(PLACEHOLDERS[key], str(path).replace("${", r"\${"))
    return settings


def _make_all(group: str, base: type, given: Arguments, run_dir: Path, fit_name: str) -> dict[str, Any]:
    entries = _with_paths(given, run_dir, fit_name)
    require("_target_" not in entries, f"give each of {group} a name, as in +{group}.NAME._target_=CLASS")
    made = {}
    for name, settings in entries.items():
        if settings is not None:
            section, folder = f"{group}.{name}", run_dir / "folds" / fit_name
            factory = _factory(section, settings)
            arguments = dict(factory.keywords)
            # Each fit writes into its own folder, unless it is told otherwise.
            if base is Logger and "save_dir" in parameters_of(factory.func):
                arguments.setdefault("save_dir", str(folder))
            if (
                isinstance(factory.func, type)
                and issubclass(factory.func, ModelCheckpoint)
                and "dirpath" in parameters_of(factory.func)
            ):
                arguments["dirpath"] = arguments.get("dirpath") or folder / "checkpoints"
            made[section] = construct(partial(factory.func, *factory.args), arguments, section)
            require(isinstance(made[section], base), f"{section}._target_ is no {base.__name__} of lightning.pytorch")
    return made


def make_callbacks(fit: Fit, run_dir: Path, fit_name: str) -> dict[str, Callback]:
    """New ones for one fit, by their settings' keys."""
    return _make_all("callbacks", Callback, fit.callbacks, run_dir, fit_name)


def make_loggers(fit: Fit, run_dir: Path, fit_name: str) -> list[Logger]:
    """New ones for one fit."""
    return list(_make_all("logger", Logger, fit.logger, run_dir, fit_name).values())


def needs_validation(watcher: object) -> bool:
    """Whether this callback or schedule monitors a score of the validation patients."""
    return str(getattr(watcher, "monitor", "")).startswith("val_")


def trainer_arguments(settings: Arguments) -> dict[str, Any]:
    """The `trainer` settings, with a strategy or a profiler that has a `_target_` made."""
    made = dict(settings)
    for key, value in settings.items():
        if isinstance(value, Mapping) and "_target_" in value:
            factory = _factory(f"trainer.{key}", value)
            made[key] = construct(partial(factory.func, *factory.args), factory.keywords, f"trainer.{key}")
    return made


def _class_and_arguments(section: str, settings: Arguments) -> tuple[Callable[..., Any] | None, dict[str, Any]]:
    if settings.get("_target_") is None:
        return None, {key: value for key, value in settings.items() if key not in ("_target_", "_partial_")}
    factory = _factory(section, settings)
    return factory.func, factory.keywords


def _with_partial_links(settings: Any) -> Any:
    """Leave the schedulers that another one chains unmade, since they need its optimiser too."""
    if not (isinstance(settings, Mapping) and isinstance(settings.get("schedulers"), list)):
        return settings
    links = [
        {**_with_partial_links(link), "_partial_": True} if isinstance(link, Mapping) else link
        for link in settings["schedulers"]
    ]
    return {**settings, "schedulers": links}


def optimization_of(fit: Fit) -> Optimization:
    """The `optimizer` and `scheduler` settings, with their classes."""
    scheduler, arguments = _class_and_arguments("scheduler", _with_partial_links(fit.scheduler))
    require(
        scheduler or not arguments,
        f"the built-in schedule has no setting {', '.join(arguments)}: choose a scheduler, or set scheduler._target_",
    )
    watches = isinstance(scheduler, type) and issubclass(scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau)
    require(watches or "monitor" not in arguments, "scheduler.monitor is read by ReduceLROnPlateau alone")
    timing = {key: arguments.pop(key) for key in ("interval", "monitor") if key in arguments}
    require(timing.get("interval", "epoch") in ("epoch", "step"), "scheduler.interval must be epoch or step")
    return Optimization(*_class_and_arguments("optimizer", fit.optimizer), scheduler, arguments, **timing)
