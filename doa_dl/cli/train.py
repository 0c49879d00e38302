"""Cross-validate a method, then fit it on all patients.

Settings are Hydra overrides:

  experiment=sdae_lstm|lstm|mlp_ann|svr|raw_eeg_ann|spectral_entropy|ar_wknn|boosted_trees|doa_net|waveform_net
  data=simulated|ntuh|vitaldb|dose_i|cohort  data.path=PATH
  label=effect_site|bis|mac|propofol_remifentanil|events|score|column, or none to pretrain alone  states=beside|alone
  data.amplifier=ntuh|bis|flat|NUMBERS  data.channels=[A,B]  data.covariates=[age]
  cv=lopo|kfold|by_site|none  jobs=N  seed=N  output_dir=DIR
  +search.grid.KEY=[A,B], among which each fold chooses on its own training patients
  init_from=pretrained|RUN  launcher=slurm  plugins=[FILE]
  callbacks=NAME  logger=NAME  optimizer=NAME  scheduler=NAME, or a class as optimizer._target_=CLASS
  trainer.max_epochs=N, and any other key that --cfg job lists

The same command resumes a run that was interrupted.
"""

import os
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from doa_dl.cli.arguments import add_config_dir
from doa_dl.errors import UserError
from doa_dl.plugins.loading import plugin_errors

if TYPE_CHECKING:
    from omegaconf import DictConfig


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("-m", "--multirun", action="store_true", help="run every combination, as in seed=0,1,2")
    parser.add_argument("--cfg", choices=("job", "hydra", "all"), help="print the settings and stop")
    add_config_dir(parser)


def run(arguments: Namespace) -> None:
    import hydra

    from doa_dl.cli.sweeps import PastHydra, leave_direction_open
    from doa_dl.runs.fine_tuning import with_method_of_parent
    from doa_dl.settings.composition import CONFIG_DIR, check_config_dir, for_hydra, hydra_errors

    if arguments.config_dir:
        check_config_dir(Path(arguments.config_dir))
    overrides = with_method_of_parent(arguments.overrides, arguments.multirun)

    def task(composed: "DictConfig") -> float:
        try:
            with plugin_errors():
                return _train(composed, arguments.plugin)
        except (UserError, OSError) as error:
            raise PastHydra(error) from error

    leave_direction_open()
    flags = ["--multirun"] * arguments.multirun
    for flag, value in (("--cfg", arguments.cfg), ("--config-dir", arguments.config_dir)):
        flags += [flag, value] if value else []
    argv = [sys.argv[0], *flags, *for_hydra(overrides, arguments.multirun)]
    # Hydra reads sys.argv, and prints tracebacks itself unless it is told to raise.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    original, sys.argv = sys.argv, argv
    try:
        with hydra_errors(overrides, arguments.config_dir):
            hydra.main(str(CONFIG_DIR), "config", version_base="1.3")(task)()
    except PastHydra as carried:
        raise carried.error from None
    finally:
        sys.argv = original


def _train(composed: "DictConfig", plugins: list[str]) -> float:
    """One run. Its `sweep_metric` goes back to Hydra's sweeper."""
    from hydra.core.hydra_config import HydraConfig
    from hydra.types import RunMode

    from doa_dl.cli.sweeps import require_objective
    from doa_dl.cohorts.opening import open_cohort
    from doa_dl.mlflow_store import without_password
    from doa_dl.progress import Progress
    from doa_dl.runs.objective import objective_key
    from doa_dl.settings.composition import key_of
    from doa_dl.settings.resolving import resolve
    from doa_dl.training.processes import speed_up_steps, without_garbage_collection

    settings = resolve(composed, map(key_of, HydraConfig.get().overrides.task)).with_plugins_loaded(*plugins)
    if HydraConfig.get().mode == RunMode.MULTIRUN:
        require_objective(settings)
        if settings.output_dir is not None:
            settings = settings.changed(output_dir=str(Path(settings.output_dir) / str(HydraConfig.get().job.num)))
    cohort = open_cohort(settings.data)

    with without_garbage_collection():
        from doa_dl.mlflow_store import store_uri
        from doa_dl.report.terminal import print_run
        from doa_dl.runs.finished import STATE_FILE, read_run_json, results_of
        from doa_dl.runs.training import train_with

    speed_up_steps()
    with Progress() as progress:
        finished = train_with(settings, cohort, progress)
    print_run(results := results_of(finished))
    print(f"Model:  {finished.path / 'model.ckpt'}")
    if settings.tracking.enabled and not read_run_json(finished.path / STATE_FILE).get("tracking_pending"):
        print(f"MLflow: {without_password(store_uri(settings.tracking.uri))}")
    print(f"Report: {finished.path / 'report.html'}")
    score = results.summary.get(objective_key(settings.sweep_metric, results.rules))
    return score.mean if score else float("nan")
