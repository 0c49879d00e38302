"""`compare`: several runs, scored again on the recordings that they share."""

import json
import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from doa_dl.errors import prefix_errors, require
from doa_dl.files import read_csv_text, require_free, write_text
from doa_dl.locations import MONITORS_FILE
from doa_dl.metrics.summary import Scores, constant_summary, score_points, scores_by_repeat
from doa_dl.plain import to_plain
from doa_dl.report.pages import Compared, comparison_page
from doa_dl.report.results import Comparison, Results
from doa_dl.runs.analysis.costs import cost_of
from doa_dl.runs.analysis.differences import answer_of, differences_of, unscored_shares
from doa_dl.runs.analysis.leads import worst_emergence
from doa_dl.runs.finished import Run, results_of
from doa_dl.runs.for_paper import PAPER_FILES, write_for_paper

TESTED = ("mae", "r", "pk", "rho", "pk_transitions")
TESTED_OF_EVENTS = ("auroc", "brier", "sensitivity", "specificity", "loss_delay_s", "return_delay_s")


class _Opened(NamedTuple):
    files: Run
    path: Path
    results: Results


def compare(
    run_dirs: Sequence[str | Path],
    out: str | Path | None = None,
    tables: str | Path | None = None,
    overwrite: bool = False,
) -> Comparison:
    """Score runs again on the recordings that they share, and test their differences, as `doa-dl compare` does.

    Args:
        run_dirs: The folders of two or more finished runs. One is enough with `tables`, or if its recordings have a
            monitor's index.
        out: An `.html` file for the page. By default none is written.
        tables: A folder for the scores and differences as CSV and LaTeX, and the figures as PDF and SVG. To time a
            step of a model of your own, load its plugin first.
        overwrite: Replace the tables and figures of an earlier comparison in that folder.

    Returns:
        The scores, and tests that are paired over patients.

    Raises:
        UserError: If the runs have other labels, other scoring, or no recording in common.

    Example:
        >>> import tempfile
        >>> from doa_dl.runs import compare, train
        >>> brief = ["data.patients=2", "data.minutes=8", "tracking.enabled=false", "report_traces=0"]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     runs = [train([*brief, f"model={name}", f"output_dir={folder}/{name}"]) for name in ("linear", "knn")]
        ...     list(compare([run.path for run in runs]).summaries)
        ['linear', 'knn']
    """
    opened = [_Opened(files, files.path, results_of(files)) for files in map(Run.open, run_dirs)]
    enough = len(opened) > 1 or (tables and opened) or any(run.results.monitors for run in opened)
    require(
        len({run.path.resolve() for run in opened}) == len(opened) and enough,
        "compare needs two or more different runs",
    )
    if tables is not None:
        require_free(Path(tables), PAPER_FILES, overwrite)
    runs, first = _named(opened), opened[0]
    label = first.results.label
    for _, path, results in opened:
        require(results.scores, f"{path}: has no scores, since it was trained with cv=none")
        same_label = (results.label.title.casefold(), results.label.unit) == (label.title.casefold(), label.unit)
        for same, what in ((same_label, "another label"), (results.scoring == first.results.scoring, "other points")):
            require(same, f"{path}: was scored on {what} than {first.path}")
    shared = set.intersection(*(set(_recordings(run)) for run in opened))
    require(shared, "these runs have no recording in common, so they cannot be compared")
    points = {name: _points_on(run, run.files.predictions(), shared, first) for name, run in runs.items()}
    for name, run in runs.items():
        require(
            _references(points[name]).equals(_references(next(iter(points.values())))),
            f"{run.path}: has other reference values than {first.path} for the same recordings: "
            "their label settings, or the epochs that they were scored on, differ",
        )

    cautions = [f"{name}: {caution}" for name, run in runs.items() for caution in run.results.cautions]
    seeded = {name: run for name, run in runs.items() if _is_seeded(run.results)}
    cautions[:0] = _cautions_of_seeds(seeded, shared) if len(runs) > 1 else []
    if any(len(_recordings(run)) > len(shared) for run in opened):
        cautions.insert(0, f"The runs' recordings differ. Only the {len(shared)} that they share will count.")
    directions = {name: run.results.direction for name, run in runs.items() if run.results.direction}
    units = {name: run.results.index.unit for name, run in runs.items() if run.results.index}
    for monitor, (table, direction) in _monitors(opened, shared).items():
        name = f"{monitor} monitor" + " (recorded)" * (f"{monitor} monitor" in runs)
        points[name], directions[name], units[name] = table, direction, monitor
        if lacking := len(shared) - table["recording"].nunique():
            cautions.append(f"{name}: is missing in {lacking} of the recordings, which its scores leave out.")

    late = unscored_shares(points)
    cautions[:0] = [
        f"{name}: {share:.0%} of the points lie before its first index and are not scored, so it is judged on "
        "another part of the recordings."
        for name, share in late.items()
    ]
    rules = replace(first.results.rules, direction=None)
    rules_of = {name: replace(rules, direction=directions.get(name)) for name in points}
    by_repeat = {name: scores_by_repeat(table, rules_of[name]) for name, table in points.items()}
    scored = {name: score_points(table, rules_of[name], by_repeat[name]) for name, table in points.items()}
    patients = list(next(iter(by_repeat.values())))
    tested = TESTED_OF_EVENTS if rules.is_binary else TESTED
    monitors = [name for name in points if name not in runs]
    has_constant = any(run.results.name == "constant" for run in opened)
    comparison = Comparison(
        label=to_plain(label),
        patients=patients,
        summaries={name: to_plain(scored[name].summary) for name in runs},
        tests=[row for key in tested for row in differences_of(by_repeat, combinations(runs, 2), seeded, key)],
        fit_s={name: _fit_s(run) for name, run in runs.items()},
        cautions=cautions,
        constant={} if has_constant else to_plain(constant_summary(next(iter(points.values())), rules)),
        monitors={name: to_plain(scored[name].summary) for name in monitors},
        monitor_tests=[
            row for key in tested for row in differences_of(by_repeat, product(runs, monitors), seeded, key)
        ],
        directions=directions,
    )
    simulated = any(run.results.simulated for run in opened)
    comparison = replace(comparison, answer=answer_of(comparison, seeded, late, simulated))

    compared = Compared({name: own.patients for name, own in scored.items()}, points, units, _labelled(runs))
    if out is not None:
        credits = {run.results.cohort.credit for run in opened}
        write_text(Path(out), comparison_page(comparison, compared, sorted(credits - {""})))
    if tables is not None:
        rescored = {name: _rescored(run.results, scored[name], points[name]) for name, run in runs.items()}
        costs = {name: cost_of(run.path, run.results) for name, run in runs.items()}
        write_for_paper(Path(tables), comparison, compared, rescored, costs)
    return comparison


def _rescored(results: Results, scores: Scores, points: pd.DataFrame) -> Results:
    """A run's results on the recordings that are compared."""
    has_emergence = results.rules.has_states and results.rules.gives_values
    return replace(results, scores=scores, worst_emergence=worst_emergence(points) if has_emergence else None)


def _is_seeded(results: Results) -> bool:
    return results.split != "evaluation" and results.name != "constant"


def _cautions_of_seeds(runs: dict[str, _Opened], shared: set[str]) -> list[str]:
    """Of runs that were fitted: which of them cannot show what the seed does, and whether their folds differ."""
    cautions = []
    single = [name for name, run in runs.items() if not (run.results.scores and run.results.scores.repeats)]
    if single:
        counted = "The tests do not count that"
        if len(single) < len(runs):
            counted = "Against a run with repeats, it is taken to vary as much as that one"
        cautions.append(
            f"{', '.join(single)}: each fold was fitted once, and another seed can explain a difference. {counted}. "
            "Train with cv.repeats=3 or more."
        )
    folds = {name: _tested_together(run, shared) for name, run in runs.items()}
    for one, other in combinations(folds, 2):
        if not (folds[one] <= folds[other] or folds[other] <= folds[one]):
            cautions.append(
                f"The folds differ, as between {one} and {other}, so a patient was read by models that had other "
                "training patients. The same cv settings and cv.seed hold the folds while seed changes."
            )
            break
    return cautions


def _tested_together(run: _Opened, shared: set[str]) -> set[frozenset[str]]:
    """The recordings of each fold's test, by content."""
    patients = {digest: item["patient"] for digest, item in _recordings(run).items() if digest in shared}
    tests = [set(fold.test) for fold in run.results.folds or ()]
    return {frozenset(digest for digest in patients if patients[digest] in test) for test in tests} - {frozenset()}


def _labelled(runs: dict[str, _Opened]) -> dict[str, tuple[str, int]]:
    """Each run's method, and how many labelled patients a fold trained on. Empty unless that makes a curve."""
    found, withholds = {}, False
    for name, (_, _, results) in runs.items():
        if folds := [fold for fold in results.folds or () if fold.test]:
            others = [len(fold.test + fold.validation + fold.label_withheld) for fold in folds]
            found[name] = results.name, results.cohort.patients - round(float(np.median(others)))
            withholds |= any(fold.label_withheld for fold in folds)
    return found if withholds and len({count for _, count in found.values()}) > 1 else {}


def _monitors(runs: list[_Opened], shared: set[str]) -> dict[str, tuple[pd.DataFrame, str]]:
    """The points and the direction of each recorded index, from the first run that has it."""
    found: dict[str, tuple[pd.DataFrame, str]] = {}
    for run in runs:
        if (monitors := run.results.monitors) and set(monitors) - set(found):
            with prefix_errors(path := run.path / MONITORS_FILE):
                table = read_csv_text(
                    path, ("patient", "recording", "monitor"), ("time_s", "reference", "index", "fresh")
                )
            for monitor, own in _points_on(run, table, shared, runs[0]).groupby("monitor", sort=False):
                found.setdefault(monitor, (own, monitors[monitor].direction))
    return found


def _named(runs: list[_Opened]) -> dict[str, _Opened]:
    """By method if that tells them apart, else by folder."""
    for titles in ([run.results.name for run in runs], [run.path.resolve().name for run in runs]):
        if len(set(titles)) == len(runs):
            return dict(zip(titles, runs, strict=True))
    return {str(run.path): run for run in runs}


def _recordings(run: _Opened) -> dict[str, dict[str, str]]:
    return {item["eeg_sha256"]: item for item in run.results.cohort.recordings}


def _points_on(run: _Opened, points: pd.DataFrame, shared: set[str], first: _Opened) -> pd.DataFrame:
    """Recordings are matched by content, and take the names that the first run gave them."""
    theirs = _recordings(first)
    renamed = {item["recording"]: theirs[digest] for digest, item in _recordings(run).items() if digest in shared}
    points = points[points["recording"].isin(renamed)]
    return points.assign(
        **{
            key: points["recording"].map({name: item[key] for name, item in renamed.items()})
            for key in ("patient", "recording")
        }
    )


def _references(points: pd.DataFrame) -> pd.DataFrame:
    columns = ["recording", "time_s", "reference"]
    return points.loc[points["repeat"] == 0, columns].sort_values(columns, ignore_index=True)


def _fit_s(run: _Opened) -> float:
    times_s = [json.loads(path.read_bytes())["fit_s"] for path in run.path.glob("folds/*/result.json")]
    return float(np.median(times_s)) if times_s else math.nan
