"""`train`: cross-validate, fit on everyone, and write the results."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from doa_dl.cohorts.cohort import Cohort, cohort_of, from_amplifier
from doa_dl.data.augmentation import Augmentation
from doa_dl.data.batches import Loading
from doa_dl.data.cache import cache_dir_of
from doa_dl.data.cases import Case, prepare_for_training
from doa_dl.data.folds import CrossValidation
from doa_dl.data.sites import patients_by_site
from doa_dl.datasets.sources import open_cohort, with_unlabelled_files
from doa_dl.errors import UserError, warn
from doa_dl.features.faults.mixture import Faults
from doa_dl.files import write_json
from doa_dl.locations import model_path
from doa_dl.metrics.rules import Rules
from doa_dl.metrics.summary import patient_scores, summarise
from doa_dl.models.gradient import GradientModel
from doa_dl.plugins.building import construct
from doa_dl.plugins.loading import with_plugins
from doa_dl.plugins.provenance import plugin_records, sources_for_workers
from doa_dl.progress import SILENT, Progress
from doa_dl.recordings.recording import Recording
from doa_dl.runs.cluster import make_executor, run_on_cluster
from doa_dl.runs.fine_tuning import with_method_of_parent
from doa_dl.runs.fold_job import FoldJob
from doa_dl.runs.folder import RunFolder, lock_run_folder
from doa_dl.runs.stack_job import run_stacked
from doa_dl.runs.workers import Workers
from doa_dl.scoring import results
from doa_dl.scoring.finished_run import Run
from doa_dl.scoring.points import concatenate_points
from doa_dl.settings import Config
from doa_dl.settings.composition import compose
from doa_dl.stacking.fit import check_stack_settings
from doa_dl.tracking.tracker import Tracker
from doa_dl.training.checkpoint import TrainedModel
from doa_dl.training.devices import hardware_of, on_working_hardware
from doa_dl.training.fit import check_fit_settings
from doa_dl.training.start import fitted_to_parent, starting_model


def train(
    overrides: Sequence[str] = (),
    recordings: Mapping[str, Recording | Sequence[Recording]] | None = None,
    config_dir: str | Path | None = None,
) -> Run:
    """Cross-validate a method by patient, then fit it on all patients, as `doa-dl train` does.

    The same call resumes a run that was interrupted. A script that sets `jobs` or `trainer.devices` above 1 needs
    `if __name__ == "__main__":`, since the workers import it.

    Args:
        overrides: Settings as on the command line, such as `["experiment=doa_net", "label=bis"]`.
        recordings: Each patient's recording, or list of recordings. They take the place of `data`.
        config_dir: A folder of your own configs, such as `model/NAME.yaml`.

    Returns:
        The finished run.

    Raises:
        UserError: If a setting is wrong or a recording cannot be used, before any fit; or if a fit fails.

    Example:
        >>> import tempfile
        >>> from doa_dl.runs import train
        >>> brief = ["data.patients=2", "data.minutes=8", "tracking.enabled=false", "report_traces=0"]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     run = train(["model=linear", *brief, f"output_dir={folder}"])
        >>> run.metrics["simulated"], list(run.metrics["patients"])
        (True, ['simulated01', 'simulated02'])
    """
    config = with_plugins(compose(with_method_of_parent(overrides), config_dir))
    if recordings is None:
        return train_with(config, open_cohort(config["data"]))
    kept = {key: config["data"][key] for key in ("skip_bad", "amplifier", "unlabelled", "unlabelled_path")}
    cohort = with_unlabelled_files(from_amplifier(cohort_of(recordings), kept["amplifier"]), config["data"])
    config["data"] = {"name": "in_memory", "path": None, **kept}
    return train_with(config, cohort)


def train_with(config: Config, cohort: Cohort, progress: Progress = SILENT) -> Run:
    """`train`, for settings that are composed and whose plugins are loaded."""
    # Everything is built once now, so that a wrong setting shows before any recording is read.
    config = fitted_to_parent(config)
    if local := config["launcher"]["name"] == "local":
        config = config | {"trainer": on_working_hardware(config["trainer"])}
    model = TrainedModel(starting_model(config))
    if config["init_from"] is not None:
        config = config | {
            "init_from_sha256": hashlib.sha256(model_path(str(config["init_from"])).read_bytes()).hexdigest()
        }
    splitter = construct(CrossValidation, config["cv"], "cv")
    construct(Augmentation, config["augment"], "augment")
    construct(Faults, config["faults"], "faults")
    construct(Loading, config["loader"], "loader")
    check_fit_settings(config, model.network)
    plugins = sources_for_workers(config)
    ranks, device, backend, one_gpu_each = hardware_of(config, isinstance(model.network, GradientModel))
    if config["stack"]:
        check_stack_settings(config, model.network, ranks)
    with (
        lock_run_folder(config, plugins=plugin_records(config)) as folder,
        Workers(config["jobs"], config["threads"], one_gpu_each, plugins=plugins) as workers,
    ):
        run: Callable[..., Any] = (
            workers.run if local else partial(run_on_cluster, make_executor(config["launcher"], folder.path / "slurm"))
        )
        config, cases, skipped = prepare_for_training(
            cohort,
            config,
            cache_dir_of(config),
            skip_bad=config["data"]["skip_bad"],
            progress=progress,
            mapper=workers.map,
            device=device,
        )
        if len({case.amplifier for case in cases}) > 1:
            progress.say(f"the amplifiers differ; the model's is {config['preprocess']['amplifier']}")
        labelled = [case for case in cases if case.labelled]
        if len(labelled) < len(cases):
            progress.say(f"{len(cases) - len(labelled)} recordings have no label, and serve pretraining alone")
        patients, sites = {case.patient for case in labelled}, patients_by_site(labelled)
        splitter.check(len(patients), cohort.name)
        splitter.check_sites(sites, patients, cohort.name)
        splitter.check_sites(patients_by_site(cases), {case.patient for case in cases}, cohort.name)
        folder.begin([case.identity() for case in cases])
        plan = splitter.plan(patients, config["seed"], sites)
        jobs = [FoldJob(config, cases, fold, folder.path, ranks, backend, plugins) for fold in plan]
        if config["stack"]:
            run = partial(run_stacked, run, jobs, config["stack"], config["jobs"] if local else 1)
        metrics = results.describe_run(config, splitter.name, model, cohort, cases, skipped)
        if config["init_from"] is not None:
            results.flag_training_recordings(metrics, model.card, labelled)
        tracker = Tracker(folder, plan)
        try:
            failures = _run_folds(jobs, run, tracker, replace(Rules.of(metrics), transition_min=None), progress)
            if failures:
                _report_failures(folder, metrics, failures)
            metrics = _conclude(folder, metrics, jobs, labelled, progress)
        except BaseException as error:
            tracker.finish({}, "KILLED" if isinstance(error, KeyboardInterrupt) else "FAILED")
            raise
        tracked = tracker.finish(_headline(metrics.get("summary", {})), "FINISHED")
        folder.update(finished=True, tracking_pending=not tracked)
        if not tracked:
            warn("the results are saved, but not all are in MLflow: run the same command again once it is back")
        return Run.open(folder.path)


def _run_folds(
    jobs: list[FoldJob], run: Callable[..., Any], tracker: Tracker, rules: Rules, progress: Progress
) -> dict[str, str]:
    done = [job for job in jobs if job.is_done()]
    if done:
        progress.say(f"resuming: {len(done)} of {len(jobs)} fits are already done")
    kept = {job.fold.name for job in done}
    outcomes = run([job for job in jobs if job.fold.name not in kept])
    failures = {}
    with tracker.following():
        for job, failure in progress.track(
            chain(((job, None) for job in done), outcomes), "folds and final fit", len(jobs)
        ):
            if failure:
                failures[job.fold.name] = failure
            tracker.log_fold(job.fold.name, partial(_fold_record, job, rules, failure), failure)
    return failures


def _headline(summary: dict[str, dict[str, float]]) -> dict[str, float]:
    suffixes = {"mean": "", "low": "_low", "high": "_high"}
    return {key + suffix: score[part] for key, score in summary.items() for part, suffix in suffixes.items()}


def _fold_record(job: FoldJob, rules: Rules, failure: str | None) -> dict[str, Any]:
    if failure:
        return {"epochs": [], "scores": {}}
    patients = patient_scores(concatenate_points(job.points()), rules)
    scores = {key: score["mean"] for key, score in summarise(patients).items()} if patients else {}
    scores |= {
        f"{key}/{patient}": patient_score[key] for patient, patient_score in patients.items() for key in ("pk", "pk_se")
    }
    return {"epochs": job.result()["epochs"], "scores": scores}


def _report_failures(folder: RunFolder, metrics: dict[str, Any], failures: dict[str, str]) -> None:
    """No summary is written: a mean over the folds that survived would flatter."""
    write_json(folder.path / "metrics.json", metrics | {"status": "failed", "failed_folds": failures})
    listing = "".join(f"\n  {name}: {reason}" for name, reason in sorted(failures.items()))
    raise UserError(
        f"{folder.path}: {len(failures)} fits failed, so there are no scores. The same command retries them.{listing}"
    )


def _conclude(
    folder: RunFolder, metrics: dict[str, Any], jobs: list[FoldJob], cases: list[Case], progress: Progress
) -> dict[str, Any]:
    progress.say("scoring and drawing the report")
    model = TrainedModel.load(jobs[-1].folder / "model.ckpt")
    points = concatenate_points([table for job in jobs for table in job.points()])
    metrics = results.score_run(
        metrics, model, cases, points, [counts for job in jobs for counts in job.result()["bis_missing"]]
    )
    metrics["folds"] = [
        {
            "name": job.fold.name,
            "validation": job.fold.validation,
            "test": job.fold.test,
            "label_withheld": job.fold.label_withheld,
            "findings": job.result()["findings"],
        }
        for job in jobs
    ]
    model.card |= {key: metrics[key] for key in ("protocol", "summary", "cautions") if key in metrics}
    model.card["credit"] = metrics["cohort"]["credit"]
    model.save(folder.path / "model.ckpt")
    results.write_results(folder.path, folder.config, metrics, model, cases, points)
    return metrics
