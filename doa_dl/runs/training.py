"""`train`: cohort, features and labels, folds, fit, score, report."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from doa_dl.cohorts.cohort import Cohort
from doa_dl.cohorts.opening import open_cohort
from doa_dl.data.cases import Case
from doa_dl.data.folds import plan_folds
from doa_dl.data.preparation import Preparation, Prepared, prepare_for_training
from doa_dl.errors import UserError, warn
from doa_dl.files import write_json
from doa_dl.models.trained import TrainedModel
from doa_dl.plain import to_plain
from doa_dl.plugins.provenance import plugin_records
from doa_dl.progress import SILENT, Progress
from doa_dl.recordings.recording import Recording
from doa_dl.report.results import FoldDescription, Results
from doa_dl.runs.analysis.concluding import score_run, write_results
from doa_dl.runs.analysis.description import describe_run, flag_training_recordings
from doa_dl.runs.analysis.points import BuiltMethod, concatenate_points
from doa_dl.runs.checking import Checked, check
from doa_dl.runs.fine_tuning import with_method_of_parent
from doa_dl.runs.finished import Run
from doa_dl.runs.folder import RunFolder, lock_run_folder
from doa_dl.runs.jobs.fold_job import FoldJob
from doa_dl.runs.jobs.runner import Runner
from doa_dl.runs.jobs.workers import Workers
from doa_dl.runs.tracking.tracker import Tracker
from doa_dl.settings.composition import compose
from doa_dl.settings.run import Settings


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
    settings = compose(with_method_of_parent(overrides), config_dir).with_plugins_loaded()
    cohort = open_cohort(settings.data, recordings)
    return train_with(settings if recordings is None else settings.with_data_in_memory(), cohort)


def train_with(settings: Settings, cohort: Cohort, progress: Progress = SILENT) -> Run:
    """`train`, for settings that are composed and whose plugins are loaded."""
    checked = check(settings)
    settings = checked.settings
    with (
        lock_run_folder(settings, plugins=plugin_records(settings.method.parts)) as folder,
        Workers(settings.jobs, settings.fit.threads, checked.hardware.one_gpu_each, checked.plugins) as workers,
    ):
        runner = Runner(settings.launcher, settings.stack, workers, folder.path, progress)
        checked, prepared = _features_and_labels(checked, cohort, workers, progress)
        labelled = [case for case in prepared.cases if case.labelled]
        folds = plan_folds(settings.cv, prepared.cases, settings.seed, cohort.name)
        folder.begin(prepared.cases)
        results = describe_run(settings, settings.cv.name, prepared, cohort.credit)
        if settings.fit.init_from is not None:
            flag_training_recordings(results, checked.parent_card, labelled)
        with Tracker(folder, folds) as tracker:
            jobs = [checked.job(prepared.cases, fold, folder.path) for fold in folds]
            _fit(jobs, runner, tracker, folder, results)
            progress.say("scoring and drawing the report")
            method = BuiltMethod.of(prepared.method)
            points = _score(jobs, method, labelled, results)
            _save_final_model(jobs[-1], folder, results)
            write_results(folder, results, method, labelled, points)
        tracked = tracker.finish(results.summary)
        folder.update(finished=True, tracking_pending=not tracked)
        if not tracked:
            warn("the results are saved, but not all are in MLflow: run the same command again once it is back")
        return Run.open(folder.path)


def _features_and_labels(
    checked: Checked, cohort: Cohort, workers: Workers, progress: Progress
) -> tuple[Checked, Prepared]:
    """The cohort may decide the method's amplifier and rate, so the settings come back too."""
    prepared = prepare_for_training(
        cohort, Preparation.of(checked.settings, checked.hardware.device), progress, workers.map
    )
    if len({case.amplifier for case in prepared.cases}) > 1:
        progress.say(f"the amplifiers differ; the model's is {prepared.method.amplifier}")
    if unlabelled := sum(not case.labelled for case in prepared.cases):
        progress.say(f"{unlabelled} recordings have no label, and serve pretraining alone")
    return replace(checked, settings=checked.settings.with_method(prepared.method)), prepared


def _fit(jobs: list[FoldJob], runner: Runner, tracker: Tracker, folder: RunFolder, results: Results) -> None:
    """If any fit fails, no summary is written: a mean over the folds that survived would flatter."""
    failures: dict[str, str] = {}
    with tracker.following():
        for job, failure in runner.run(jobs, "folds and final fit"):
            failures |= {job.fold.name: failure} if failure else {}
            tracker.log_fold(job, results.rules, failure)
    if failures:
        write_json(folder.path / "metrics.json", to_plain(replace(results, status="failed", failed_folds=failures)))
        listing = "".join(f"\n  {name}: {reason}" for name, reason in sorted(failures.items()))
        raise UserError(
            f"{folder.path}: {len(failures)} fits failed, so there are no scores. "
            f"The same command retries them.{listing}"
        )


def _score(jobs: list[FoldJob], method: BuiltMethod, cases: list[Case], results: Results) -> pd.DataFrame:
    """Add the folds' scores to `results`, and return their points."""
    points = concatenate_points([table for job in jobs for table in job.points()])
    fits = [job.result() for job in jobs]
    score_run(results, method, cases, points, [counts for fit in fits for counts in fit.bis_missing])
    results.folds = [
        FoldDescription(fold.name, [*fold.validation], [*fold.test], [*fold.label_withheld], fit.findings)
        for fold, fit in zip((job.fold for job in jobs), fits, strict=True)
    ]
    return points


def _save_final_model(final: FoldJob, folder: RunFolder, results: Results) -> None:
    """Its card gets the scores of the folds."""
    model = TrainedModel.load(final.folder / "model.ckpt")
    model.card["protocol"] = results.protocol
    if results.scores:
        model.card["summary"] = to_plain(results.summary)
    model.card.update({"cautions": results.cautions, "credit": results.cohort.credit})
    model.save(folder.path / "model.ckpt")
