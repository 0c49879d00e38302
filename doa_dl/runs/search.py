"""Nested cross-validation: each fold chooses its settings on inner folds of its own training patients.

A grid has up to 256 combinations, each of which costs `search.folds` fits in every fold. One that diverges loses.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from doa_dl.cohorts.cohort import Cohort
from doa_dl.data.folds import Fold, inner_folds
from doa_dl.data.points import concatenate_points
from doa_dl.data.preparation import Preparation, Prepared, prepare_for_training
from doa_dl.errors import prefix_errors, require
from doa_dl.metrics.rules import Rules
from doa_dl.metrics.summary import patient_scores, summarise
from doa_dl.plain import Plain
from doa_dl.progress import Progress
from doa_dl.report.results import Choice, Results, SearchDescription
from doa_dl.runs.analysis.description import describe_run
from doa_dl.runs.checking import Checked, check
from doa_dl.runs.folder import RunFolder, fail_run
from doa_dl.runs.objective import LOWER_IS_BETTER, objective_key, require_scored
from doa_dl.settings.run import Settings
from doa_dl.training.jobs import FoldJob
from doa_dl.training.runner import Runner
from doa_dl.training.workers import Workers


@dataclass(frozen=True, eq=False)
class Candidate:
    """Settings that a fold may be fitted with, and the cohort as they prepare it. Without a search there is one."""

    values: Plain  # its point of the grid
    checked: Checked
    prepared: Prepared

    def job(self, fold: Fold, run_dir: Path) -> FoldJob:
        return self.checked.job(self.prepared.cases, fold, run_dir)


def check_variants(settings: Settings) -> list[tuple[Plain, Checked]]:
    """Each point of `search.grid`, with the settings that it gives."""
    if settings.search.metric:
        require_scored("search.metric", settings.search.metric, settings.method)
    checked = []
    for variant in settings.variants:
        with prefix_errors(f"search.grid at {_written(variant.values)}"):
            checked.append((variant.values, check(settings.changed(**variant.groups))))
    return checked


def _written(values: Plain) -> str:
    return " ".join(f"{key}={value}" for key, value in values.items())


def prepare_candidates(
    variants: Sequence[tuple[Plain, Checked]], cohort: Cohort, workers: Workers, progress: Progress
) -> list[Candidate]:
    """The cohort is read once for all that have the same features. It may decide their amplifier and rate."""
    read: dict[str, Prepared] = {}
    candidates = []
    for values, checked in variants:
        recipe = checked.settings.fit.recipe
        key = repr((recipe.method.preprocess, recipe.method.features, recipe.augment, bool(recipe.faults)))
        if key not in read:
            how = Preparation.of(checked.settings, checked.hardware.device)
            read[key] = prepare_for_training(cohort, how, progress, workers.map)
        method = replace(recipe.method, preprocess=read[key].method.preprocess)
        suited = replace(checked, settings=checked.settings.with_method(method))
        candidates.append(Candidate(values, suited, read[key]._replace(method=method)))
    kept = [{(case.name, case.labelled) for case in prepared.cases} for prepared in read.values()]
    disputed = sorted({name for name, _ in set.union(*kept) - set.intersection(*kept)})
    require(not disputed, f"only some points of search.grid can use {', '.join(disputed)}: leave those recordings out")
    return candidates


def choose(
    candidates: Sequence[Candidate], folds: Sequence[Fold], runner: Runner, folder: RunFolder, results: Results
) -> list[Candidate]:
    """The best for each fold, of which `results` is told. All meet the same inner folds, with the same seeds."""
    search = folder.settings.search
    if not (search.metric and search.folds):
        return [candidates[0]] * len(folds)
    inner = {fold.name: inner_folds(fold, search.folds) for fold in folds}
    trials = {
        (fold.name, place): [
            candidate.job(part, folder.path / "search" / f"point{place + 1}") for part in inner[fold.name]
        ]
        for place, candidate in enumerate(candidates)
        for fold in folds
    }
    ended = runner.run([job for jobs in trials.values() for job in jobs], "inner folds of the search")
    # A point that diverges has lost. Any other failure says nothing about it, and must not decide the choice.
    if failures := {f"{job.run_dir.name}/{job.fold.name}": why for job, why in ended if why and not job.diverged()}:
        fail_run(folder, results, failures)
    key, chosen, choices = objective_key(search.metric, results.rules), [], []
    for fold in folds:
        scores = [_score(trials[fold.name, place], key, results.rules) for place in range(len(candidates))]
        if not (finite := list(filter(math.isfinite, scores))):
            fail_run(folder, results, {fold.name: f"no point of search.grid got a {key} on its inner folds"})
        chosen.append(candidates[scores.index(min(finite) if key in LOWER_IS_BETTER else max(finite))])
        choices.append(Choice(fold.name, list(fold.test), list(fold.train), chosen[-1].values, scores))
    *results.search, final = choices
    for candidate in chosen:  # the last is the final model's
        own = describe_run(candidate.checked.settings, results.split, candidate.prepared, Cohort("", []))
        results.cautions += [caution for caution in own.cautions if caution not in results.cautions]
        results.amplifier, results.papers = own.amplifier, own.papers
    results.search_grid = SearchDescription(key, search.folds, [candidate.values for candidate in candidates], final)
    return chosen


def _score(jobs: Sequence[FoldJob], key: str, rules: Rules) -> float:
    if any(job.diverged() for job in jobs):
        return math.nan
    points = concatenate_points([table for job in jobs for table in job.points()])
    patients = patient_scores(points, replace(rules, transition_min=None))
    score = summarise(patients).get(key) if patients else None
    return score.mean if score else math.nan
