"""The pages of a run, and of a comparison."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from doa_dl.labels.base import LabelDescription
from doa_dl.plain import from_plain, to_plain
from doa_dl.preprocess.overview import Overview
from doa_dl.report import feature_plots, formatting, plots, probability_plots
from doa_dl.report.rendering import render
from doa_dl.report.results import Comparison, Response, Results

_MAX_MAIN_FEATURES, _WORST_DRAWN = 7, 2
_MAX_OVERLAYS = 40  # each adds about 0.3 MB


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


def run_page(
    results: Results, points: pd.DataFrame, features: pd.DataFrame, traces: Sequence[Trace], config_yaml: str
) -> str:
    scores, label, figures = results.scores, results.label, {}
    if scores and scores.pooled:
        figures["agreement"] = plots.agreement(points, scores, label)
    if scores and "auroc" in scores.summary:
        figures["discrimination"] = probability_plots.roc_and_calibration(points, scores.calibration, results.direction)
    if scores and scores.classes:
        figures["classes"] = probability_plots.confusion_and_calibration(scores.classes)
    if results.worst_emergence and results.worst_emergence.missed_s:
        figures["emergence"] = plots.emergence(points, results.worst_emergence, label)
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


def comparison_page(
    comparison: Comparison,
    scores: Mapping[str, dict[str, dict[str, float]]],
    points: Mapping[str, pd.DataFrame],
    units: Mapping[str, str],
    credits: list[str],
    labelled: Mapping[str, tuple[str, int]],
) -> str:
    """`units` has the unit of each index that is of another kind than the label.

    `labelled` has each run's method and its number of labelled patients, if the runs differ in that.
    """
    traces, label, shown = [], from_plain(LabelDescription, comparison.label), comparison.shown()
    for recording in next(iter(points.values()))["recording"].unique()[:_MAX_OVERLAYS]:
        by_run = {
            name: table[(table["recording"] == recording) & (table["repeat"] == 0)] for name, table in points.items()
        }
        traces.append((recording, plots.data_uri(plots.overlay(by_run, label, units))))
    titles = {test["score"]: formatting.SCORES[test["score"]][0] for test in shown["tests"]}
    dots = plots.data_uri(plots.scores_by_patient(scores, titles))
    curve, curves = None, defaultdict[str, dict[int, dict[str, float]]](dict)
    if labelled:
        shared = {key: None for key in formatting.SCORES if all(key in own for own in comparison.summaries.values())}
        key = formatting.key_scores(shared)[0]
        for run, (method, count) in labelled.items():
            curves[run if count in curves[method] else method][count] = comparison.summaries[run][key]
        curve = plots.data_uri(plots.learning_curves(curves, formatting.SCORES[key][0]))
    return render("comparison.html", **shown, dots=dots, curve=curve, traces=traces, credits=credits)
