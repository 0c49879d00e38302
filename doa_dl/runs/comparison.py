"""`compare`: several runs, scored again on the recordings that they share."""

import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import combinations, product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from doa_dl.errors import prefix_errors, require
from doa_dl.files import read_csv_text, write_text
from doa_dl.locations import MONITORS_FILE
from doa_dl.metrics.significance import holm, paired_tests
from doa_dl.metrics.summary import constant_summary, score_points
from doa_dl.plain import Plain, to_plain
from doa_dl.report.pages import comparison_page
from doa_dl.report.results import Comparison, Results
from doa_dl.runs.finished import Run, results_of

TESTED = ("mae", "r", "pk", "rho", "pk_transitions")
TESTED_OF_EVENTS = ("auroc", "brier", "sensitivity", "specificity", "loss_delay_s", "return_delay_s")


class _Opened(NamedTuple):
    files: Run
    path: Path
    results: Results


def compare(run_dirs: Sequence[str | Path], out: str | Path | None = None) -> Comparison:
    """Score runs again on the recordings that they share, and test their differences, as `doa-dl compare` does.

    Args:
        run_dirs: The folders of two or more finished runs. One is enough if its recordings have a monitor's index.
        out: An `.html` file for the page. By default none is written.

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
    enough = len(opened) > 1 or any(run.results.monitors for run in opened)
    require(
        len({run.path.resolve() for run in opened}) == len(opened) and enough,
        "compare needs two or more different runs",
    )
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
    if any(len(_recordings(run)) > len(shared) for run in opened):
        cautions.insert(0, f"The runs' recordings differ. Only the {len(shared)} that they share will count.")
    directions = {name: run.results.direction for name, run in runs.items() if run.results.direction}
    units = {name: run.results.index.unit for name, run in runs.items() if run.results.index}
    for monitor, (table, direction) in _monitors(opened, shared).items():
        name = f"{monitor} monitor" + " (recorded)" * (f"{monitor} monitor" in runs)
        points[name], directions[name], units[name] = table, direction, monitor
        if lacking := len(shared) - table["recording"].nunique():
            cautions.append(f"{name}: is missing in {lacking} of the recordings, which its scores leave out.")

    rules = replace(first.results.rules, direction=None)
    scored = {
        name: score_points(table, replace(rules, direction=directions.get(name))) for name, table in points.items()
    }
    scores = {name: own.patients for name, own in scored.items()}
    patients, tested = list(next(iter(scores.values()))), TESTED_OF_EVENTS if rules.is_binary else TESTED
    monitors = [name for name in points if name not in runs]
    has_constant = any(run.results.name == "constant" for run in opened)
    comparison = Comparison(
        to_plain(label),
        patients,
        {name: to_plain(scored[name].summary) for name in runs},
        [row for key in tested for row in _tests(scores, combinations(runs, 2), patients, key)],
        {name: _fit_s(run) for name, run in runs.items()},
        cautions,
        {} if has_constant else to_plain(constant_summary(next(iter(points.values())), rules)),
        {name: to_plain(scored[name].summary) for name in monitors},
        [row for key in tested for row in _tests(scores, product(runs, monitors), patients, key)],
        directions,
    )
    if out is not None:
        credits = {run.results.cohort.credit for run in opened}
        page = comparison_page(comparison, scores, points, units, sorted(credits - {""}), _labelled(runs))
        write_text(Path(out), page)
    return comparison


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


def _tests(
    scores: dict[str, dict[str, dict[str, float]]], pairs: Iterable[tuple[str, str]], patients: list[str], key: str
) -> list[Plain]:
    """Of the `pairs` in which both have this score."""
    values = {
        name: [by_patient.get(patient, {}).get(key, math.nan) for patient in patients]
        for name, by_patient in scores.items()
        if any(key in own for own in by_patient.values())
    }
    rows: list[Plain] = [
        {"score": key, "first": first, "second": second, **vars(paired_tests(values[first], values[second]))}
        for first, second in pairs
        if first in values and second in values
    ]
    for test in ("t_test_p", "wilcoxon_p"):
        for row, corrected in zip(rows, holm([row[test] for row in rows]), strict=True):
            row[test.replace("_p", "_holm_p")] = corrected
    return rows


def _fit_s(run: _Opened) -> float:
    times_s = [json.loads(path.read_bytes())["fit_s"] for path in run.path.glob("folds/*/result.json")]
    return float(np.median(times_s)) if times_s else math.nan
