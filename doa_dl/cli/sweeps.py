"""What a Hydra sweep needs: its folder within `output_dir` and, for Optuna, the direction of `sweep_metric`."""

import logging
import tempfile
from importlib.metadata import version
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf, flag_override

from doa_dl.errors import UserError, first_line, import_extra, require
from doa_dl.mlflow_store import without_password
from doa_dl.runs.objective import LOWER_IS_BETTER, require_scored
from doa_dl.settings.composition import key_of, quoted
from doa_dl.settings.run import Settings

_RESULT = "optimization_results.yaml"
_USUAL_FOLDER = "outputs/multirun/"


class PastHydra(BaseException):
    """Carries a user's mistake out of a job. Hydra would put lines of its own around any `Exception`."""

    def __init__(self, error: UserError | OSError) -> None:
        self.error = error


def leave_direction_open() -> None:
    """Optuna's sweeper minimises by default. Without that default, a direction is one that somebody stated."""
    Plugins.instance()  # which registers the sweeper's settings
    store = ConfigStore.instance()
    if "optuna.yaml" in store.list("hydra/sweeper"):
        entry = store.load("hydra/sweeper/optuna.yaml")
        entry.node.direction = None
        store.store("optuna", entry.node, "hydra/sweeper", provider=entry.provider)


def _uses_optuna(hydra: Any) -> bool:
    return "optuna" in hydra.sweeper._target_


def _direction_of(metric: str) -> str:
    return "minimize" if metric in LOWER_IS_BETTER else "maximize"


class Sweep(Callback):
    """Hydra calls it around a sweep. conf/config.yaml names it."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        try:
            with flag_override(config, "readonly", False), flag_override(config.hydra, "readonly", False):
                _move_into_output_dir(config)
                if _uses_optuna(config.hydra):
                    _set_direction(config)
                    import_extra("optuna", "optuna").logging.set_verbosity(logging.WARNING)
                    _require_working_storage(config.hydra.sweeper.storage)
        except UserError as error:
            raise PastHydra(error) from error

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        if _uses_optuna(config.hydra):
            result: Any = OmegaConf.load(path := Path(config.hydra.sweep.dir, _RESULT).absolute())
            best = " ".join(f"{key}={value}" for key, value in result.best_params.items())
            print(f"Best:   {config.sweep_metric} {result.best_value:.4g} with {best} ({path})")
            print("It was chosen on the test folds, so that score flatters it. search.grid gives one that does not.")


def _move_into_output_dir(config: DictConfig) -> None:
    """Unless that differs from job to job, or the sweep has been given a folder."""
    stated = not str(config.hydra.sweep.dir).startswith(_USUAL_FOLDER)
    if not (stated or OmegaConf.is_interpolation(config, "output_dir") or config.get("output_dir") is None):
        folder = Path(str(config.output_dir)).expanduser()
        require(not (folder / _RESULT).exists(), f"{folder}: already holds a finished sweep: choose another output_dir")
        config.hydra.sweep.dir = str(folder)
        config.hydra.overrides.hydra.append(f"hydra.sweep.dir={quoted(str(folder))}")  # for each job's own config


def _set_direction(config: DictConfig) -> None:
    params = config.hydra.sweeper.get("params") or {}
    swept = [one for one in config.hydra.overrides.task if key_of(one) == "sweep_metric" and "," in one]
    require(
        not swept and "sweep_metric" not in params, "Optuna compares its runs by one sweep_metric, so that cannot vary"
    )
    right, stated = _direction_of(config.sweep_metric), config.hydra.sweeper.direction
    stated = stated[0] if OmegaConf.is_list(stated) and len(stated) == 1 else stated
    require(
        getattr(stated, "name", stated) in (None, right),
        f"hydra.sweeper.direction={getattr(stated, 'name', stated)} would not find the best sweep_metric="
        f"{config.sweep_metric}: leave it out, or set it to {right}",
    )
    config.hydra.sweeper.direction = right


def _require_working_storage(url: str | None) -> None:
    """Try a database of Optuna's in a scratch folder first: a failure would leave the user's own half made."""
    if url is None:
        return
    storages = import_extra("optuna", "optuna").storages
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            storages.get_storage(f"sqlite:///{scratch}/trial.db")
    except Exception as error:  # whatever the two libraries do to each other
        raise UserError(
            f"hydra.sweeper.storage cannot be used: Optuna {version('optuna')}, which Hydra's sweeper needs, cannot "
            f"keep a database with SQLAlchemy {version('sqlalchemy')}. Leave it out: each trial's run is kept anyway"
        ) from error
    try:
        storages.get_storage(url)
    except Exception as error:  # whatever the database does
        raise UserError(f"hydra.sweeper.storage cannot be opened: {without_password(first_line(error))}") from error


def require_objective(settings: Settings) -> None:
    """Refuse a job that could not give Optuna its score, before it trains."""
    if _uses_optuna(HydraConfig.get()):
        require(settings.cv.name != "none", "a sweep with Optuna needs scores, and cv=none gives none")
        require_scored("sweep_metric", settings.sweep_metric, settings.method)
