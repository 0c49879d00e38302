"""The pages of a run, and of a comparison."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from doa_dl.labels.base import LabelDescription
from doa_dl.plain import from_plain, to_plain
from doa_dl.preprocess.overview import Overview
from doa_dl.report import feature_plots, formatting, plots, probability_plots
from doa_dl.report.rendering import render
from doa_dl.report.results import Comparison, Response, Results

_MAX_MAIN_FEATURES, _WORST_DRAWN = 7, 2
_MAX_OVERLAYS = 40  # each adds about 0.3 MB
_MAX_PAIRS = 28
Drawing = Callable[[], Figure]


@dataclass(frozen=True)
class Trace:
    name: str
    patient: str
    overview: Overview
    points: pd.DataFrame
    response: tuple[np.ndarray, Response] | None


def _feature_figures(results: Results, points: pd.DataFrame, features: pd.DataFrame) -> dict[str, str]:
    """The index and the main features by state, the other features, and the main ones over the first recording."""
    label, figures, headlines = results.label, {}, list(results.headline_features)
    inputs = results.folds[-1].findings.get("inputs", []) if results.folds else []
    main = inputs if 0 < len(inputs) <= _MAX_MAIN_FEATURES else headlines or list(features)
    main = [name for name in main if name in features][:_MAX_MAIN_FEATURES]
    series = {
        name: (features[name].to_numpy(), features.index.get_level_values("reference").to_numpy()) for name in features
    }
    index = {"the index": (points["index"].to_numpy(float), points["reference"].to_numpy(float))} if len(points) else {}
    if shown := index | {name: series.pop(name) for name in main}:
        figures["main"] = plots.data_uri(feature_plots.by_state(shown, label))
    if series:
        figures["others"] = plots.data_uri(feature_plots.by_state(series, label))
    if main:
        figures["recording"] = name = features.index[0][0]
        first = features[features.index.get_level_values("recording") == name]
        figures["courses"] = plots.data_uri(feature_plots.courses(first, main, label))
    return figures


def score_figures(results: Results, points: pd.DataFrame) -> dict[str, Drawing]:
    """Return how to draw each figure of a run that needs nothing but its scores and points."""
    scores, worst, figures = results.scores, results.worst_emergence, dict[str, Drawing]()
    if scores and scores.bland_altman:
        figures["agreement"] = partial(plots.agreement, points, scores, results.label)
    if scores and "auroc" in scores.summary:
        figures["discrimination"] = partial(
            probability_plots.roc_and_calibration, points, scores.calibration, results.direction
        )
    if scores and scores.classes:
        figures["classes"] = partial(probability_plots.confusion_and_calibration, scores.classes)
    if worst and worst.missed_s:
        figures["emergence"] = partial(plots.emergence, points, worst, results.label)
    return figures


def run_page(
    results: Results, points: pd.DataFrame, features: pd.DataFrame, traces: Sequence[Trace], config_yaml: str
) -> str:
    label = results.label
    figures = {name: draw() for name, draw in score_figures(results, points).items()}
    if curves := {trace.name: trace.response for trace in traces if trace.response}:
        figures["responses"] = plots.concentration_responses(curves)
    run = to_plain(results)
    return render(
        "run.html",
        run=run,
        monitors=[(f"{name} monitor", own["summary"]) for name, own in run.get("monitors", {}).items()],
        worst=[(name, run["patients"][name]) for name in results.worst_first],
        worst_drawn=_WORST_DRAWN * (len(results.worst_first) > 1),
        worst_emergence=results.worst_emergence and results.worst_emergence.sentence(),
        config_yaml=config_yaml,
        figures={name: plots.data_uri(figure) for name, figure in figures.items()},
        features=_feature_figures(results, points, features) if traces else {},
        traces=[
            (trace, plots.data_uri(plots.trace(trace.overview, trace.points, label, results.index))) for trace in traces
        ],
    )


@dataclass(frozen=True)
class Compared:
    """What the figures of a comparison are drawn from, each by the name of the run.

    Attributes:
        scores: Of each patient.
        points: That were scored.
        units: Of each index that is of another kind than the label.
        labelled: Each run's method and its number of labelled patients, if the runs differ in that.
    """

    scores: Mapping[str, dict[str, dict[str, float]]]
    points: Mapping[str, pd.DataFrame]
    units: Mapping[str, str]
    labelled: Mapping[str, tuple[str, int]]


def comparison_figures(comparison: Comparison, compared: Compared) -> dict[str, Drawing]:
    """Return how to draw the scores of each patient, the differences, and any learning curve."""
    tests = comparison.shown()["tests"]
    shared = {key: None for key in formatting.SCORES if all(key in own for own in comparison.summaries.values())}
    keys = [test["score"] for test in tests] or formatting.key_scores(shared)
    titles = {key: formatting.SCORES[key][0] for key in keys}
    figures: dict[str, Drawing] = {"patients": partial(plots.scores_by_patient, compared.scores, titles)}
    if 0 < len(tests) <= _MAX_PAIRS * len(titles):
        figures["differences"] = partial(plots.differences, tests, titles)
    if compared.labelled:
        key, curves = formatting.key_scores(shared)[0], defaultdict[str, dict[int, dict[str, float]]](dict)
        for run, (method, count) in compared.labelled.items():
            curves[run if count in curves[method] else method][count] = comparison.summaries[run][key]
        figures["learning_curve"] = partial(plots.learning_curves, curves, formatting.SCORES[key][0])
    return figures


def overlays(comparison: Comparison, compared: Compared) -> dict[str, Drawing]:
    """Return how to draw each recording's reference, with the index of every run and repeat."""
    label, figures = from_plain(LabelDescription, comparison.label), dict[str, Drawing]()
    for recording in next(iter(compared.points.values()))["recording"].unique()[:_MAX_OVERLAYS]:
        by_run = {name: table[table["recording"] == recording] for name, table in compared.points.items()}
        figures[recording] = partial(plots.overlay, by_run, label, compared.units)
    return figures


def comparison_page(comparison: Comparison, compared: Compared, credits: list[str]) -> str:
    figures = {name: plots.data_uri(draw()) for name, draw in comparison_figures(comparison, compared).items()}
    traces = {name: plots.data_uri(draw()) for name, draw in overlays(comparison, compared).items()}
    return render("comparison.html", **comparison.shown(), figures=figures, traces=traces, credits=credits)
