"""`train`: cohort, features and labels, folds, fit, score, report."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from doa_dl.cohorts.cohort import Cohort
from doa_dl.cohorts.opening import open_cohort
from doa_dl.data.cases import Case
from doa_dl.data.folds import plan_folds
from doa_dl.data.points import BuiltMethod, concatenate_points
from doa_dl.data.preparation import Prepared
from doa_dl.errors import warn
from doa_dl.models.base import IndexModel
from doa_dl.models.trained import TrainedModel
from doa_dl.plain import to_plain
from doa_dl.plugins.provenance import plugin_records, sources_for_workers
from doa_dl.progress import SILENT, Progress
from doa_dl.recordings.recording import Recording
from doa_dl.report.formatting import counted
from doa_dl.report.results import FoldDescription, Results
from doa_dl.runs.analysis.concluding import score_run, write_results
from doa_dl.runs.analysis.description import describe_run, flag_training_recordings
from doa_dl.runs.analysis.gain import score_start
from doa_dl.runs.checking import Checked, check
from doa_dl.runs.fine_tuning import with_method_of_parent
from doa_dl.runs.finished import Run
from doa_dl.runs.folder import RunFolder, fail_run, lock_run_folder
from doa_dl.runs.search import check_variants, choose, prepare_candidates
from doa_dl.runs.tracking.tracker import Tracker
from doa_dl.settings.composition import compose
from doa_dl.settings.run import Settings
from doa_dl.settings.usage import recorded_usage
from doa_dl.training.jobs import FitResult, FoldJob
from doa_dl.training.runner import Runner
from doa_dl.training.workers import Workers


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
    settings, variants = checked.settings, check_variants(settings) or [({}, checked)]
    parts = [part for _, own in variants for part in own.settings.method.parts]
    plugins = sources_for_workers(settings.plugins, parts)
    with (
        recorded_usage() as usage,
        lock_run_folder(settings, plugins=plugin_records(parts)) as folder,
        Workers(settings.jobs, settings.fit.threads, checked.hardware.gpus, plugins) as workers,
    ):
        stack = checked.stack if all(own.stack for _, own in variants) else None
        runner = Runner(settings.launcher, stack, workers, folder.path, progress)
        # Features and labels
        candidates = prepare_candidates(variants, cohort, workers, progress)
        prepared = candidates[0].prepared
        results = _describe(checked, prepared, cohort, progress)
        # Folds
        folds = plan_folds(settings.cv, prepared.cases, settings.seed, cohort.name)
        folder.begin(prepared.cases)
        with Tracker(folder, folds) as tracker:
            # Fit
            chosen = choose(candidates, folds, runner, folder, results)
            jobs = [candidate.job(fold, folder.path) for candidate, fold in zip(chosen, folds, strict=True)]
            _fit(jobs, runner, tracker, folder, results)
            # Score
            progress.say("scoring and drawing the report")
            final = chosen[-1].prepared
            method, labelled = BuiltMethod.of(final.method), [case for case in final.cases if case.labelled]
            points = _score(jobs, method, labelled, results)
            if settings.fit.init_from is not None:
                score_start(results, settings.fit.init_from, method, labelled, folds)
            # Report
            _save_final_model(jobs[-1], folder, results)
            write_results(folder, results, method, labelled, points)
        tracked = tracker.finish(results)
        folder.update(finished=True, tracking_pending=not tracked)
        _warn_of_unused(checked, usage.used, jobs)
        if not tracked:
            warn("the results are saved, but not all are in MLflow: run the same command again once it is back")
        return Run.open(folder.path)


def _describe(checked: Checked, prepared: Prepared, cohort: Cohort, progress: Progress) -> Results:
    settings = checked.settings
    if len({case.amplifier for case in prepared.cases}) > 1:
        progress.say(f"the amplifiers differ; the model's is {prepared.method.amplifier or 'unknown'}")
    if found := settings.record.get("artefacts_found"):
        progress.say(f"recorded artefacts: {', '.join(f'{count} of {family}' for family, count in found.items())}")
    results = describe_run(settings, settings.cv.name, prepared, cohort)
    if results.cohort.unlabelled:
        progress.say(f"{len(results.cohort.unlabelled)} recordings have no label, and serve pretraining alone")
    if settings.fit.init_from is not None:
        flag_training_recordings(results, checked.parent_card, [case for case in prepared.cases if case.labelled])
    return results


def _fit(jobs: list[FoldJob], runner: Runner, tracker: Tracker, folder: RunFolder, results: Results) -> None:
    failures: dict[str, str] = {}
    with tracker.following():
        for job, failure in runner.run(jobs, "folds and final fit"):
            failures |= {job.fold.name: failure} if failure else {}
            tracker.log_fold(job, results, failure)
    if failures:
        fail_run(folder, results, failures)


def _score(jobs: list[FoldJob], method: BuiltMethod, cases: list[Case], results: Results) -> pd.DataFrame:
    """Add the folds' scores to `results`, and return their points."""
    points = concatenate_points([table for job in jobs for table in job.points()])
    fits = [job.result() for job in jobs]
    score_run(results, method, cases, points, [counts for fit in fits for counts in fit.bis_missing])
    results.folds = [
        FoldDescription(fold.name, [*fold.validation], [*fold.test], [*fold.label_withheld], fit.findings)
        for fold, fit in zip((job.fold for job in jobs), fits, strict=True)
    ]
    results.cautions += _cautions_of(fits)
    if jobs[-1].fit.recipe.method.pretrains_alone:
        losses = [
            (key.removesuffix("/loss"), loss)
            for epoch in fits[-1].epochs
            for key, loss in epoch.items()
            if key.endswith("/loss")
        ]
        results.pretraining_losses = {stage: [loss for own, loss in losses if own == stage] for stage, _ in losses}
    return points


def _cautions_of(fits: Sequence[FitResult]) -> list[str]:
    """Give each kind of caution once, in the words of the last fit that has it. Its kind is what precedes a colon."""
    by_kind = defaultdict(list)
    for fit in fits:
        for caution in fit.cautions or []:
            by_kind[caution.partition(":")[0]].append(caution)
    return [f"{same[-1]} This concerns {len(same)} of {counted(len(fits), 'fit')}." for same in by_kind.values()]


def _warn_of_unused(checked: Checked, used_here: set[str], jobs: list[FoldJob]) -> None:
    of_fits = [job.result().used_settings for job in jobs]
    if None in of_fits:  # an earlier release began this run
        return
    settings = checked.settings
    # These two also say where the features are computed.
    used = used_here.union(*filter(None, of_fits), ["trainer.accelerator", "trainer.devices"])
    unused = [
        *settings.given_in_vain(used, checked.is_network),
        *(key for key in checked.unused_of_model if key in settings.overridden),
    ]
    for key in unused:
        warn(f"{key} had no effect: nothing in this run of model={settings.method.model_name} uses it")


def _save_final_model(final: FoldJob, folder: RunFolder, results: Results) -> None:
    """Its card gets the scores of the folds."""
    model = TrainedModel(IndexModel.load_from_checkpoint(final.folder / "model.ckpt"))
    results.parameters = model.network.parameter_count
    model.card["protocol"] = results.protocol
    if results.scores:
        model.card["summary"] = to_plain(results.summary)
    model.card.update({"cautions": results.cautions, "credit": results.cohort.credit})
    model.save(folder.path / "model.ckpt")
