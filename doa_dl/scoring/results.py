"""Writing a run's results: `predictions.csv`, `metrics.json` and `report.html`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from doa_dl import __version__
from doa_dl.cohorts.cohort import Cohort
from doa_dl.data.card import seen_in_training
from doa_dl.data.cases import Case
from doa_dl.data.sites import cases_by_site
from doa_dl.files import write_csv, write_json, write_text
from doa_dl.labels.base import described
from doa_dl.locations import MONITORS_FILE
from doa_dl.metrics.rules import Rules
from doa_dl.metrics.significance import normality_p
from doa_dl.metrics.summary import constant_summary, patient_scores, score_points, summarise
from doa_dl.recordings.amplifier import UNKNOWN, amplifier_of
from doa_dl.report.pages import Trace, run_page
from doa_dl.report.papers import citations
from doa_dl.scoring import analyses, monitors, responses
from doa_dl.scoring.feature_points import features_to_draw
from doa_dl.scoring.finished_run import FORMAT_VERSION
from doa_dl.scoring.points import Method
from doa_dl.settings import Config
from doa_dl.settings.records import to_yaml

_SPLITS = {
    "lopo": "leave-one-patient-out",
    "kfold": "k-fold by patient",
    "by_site": "leave-one-site-out",
    "none": "not cross-validated",
    "leaky_epochs": "leaky random split of epochs",
    "evaluation": "a trained model on a cohort",
}


def _recordings_were(count: int) -> str:
    return "1 recording was" if count == 1 else f"{count} recordings were"


def describe_run(
    config: Config, split: str, model: Method, cohort: Cohort, cases: Sequence[Case], skipped: list[str]
) -> dict[str, Any]:
    """The part of `metrics.json` that says what was run, on what."""
    simulated = any(case.simulated for case in cases)
    scoring = "own_epochs" if split == "leaky_epochs" else config["scoring"]
    doubts = {case.name: list(case.doubts) for case in cases if case.doubts}
    unlabelled, cases = [case for case in cases if not case.labelled], [case for case in cases if case.labelled]
    doubted = sum(bool(case.label_doubts) for case in cases)
    few = config.get("cv", {}).get("labelled_patients")
    cautions = {
        "Simulated data: these scores are no evidence of accuracy on patients.": simulated,
        "Offline smoothing: each index has seen the future, which no monitor can.": not model.pipeline.causal,
        "Leaky split: test epochs overlap training epochs of the same patients, which flatters.": split
        == "leaky_epochs",
        "Scored on the method's own epochs, so not comparable with the common scoring.": scoring == "own_epochs",
        f"A forecast: each index is scored against the label as it was {model.label.ahead_s:g} s later. "
        "It is of use only if it beats the last known label.": bool(model.label.ahead_s),
        f"Each fold kept the labels of only {few} patients.": bool(few),
        f"{_recordings_were(len(skipped))} left out; metrics.json says why.": bool(skipped),
        f"{_recordings_were(len(doubts))} read with a doubt; metrics.json says which.": bool(doubts),
        f"{_recordings_were(doubted)} labelled with a doubt, which the run printed and did not record.": bool(doubted),
    }
    return {
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "status": "finished",
        "name": config["name"],
        "papers": citations(config),
        "split": split,
        "scoring": scoring,
        "transition_min": config["transition_min"] if scoring == "common" and not model.label.is_binary else None,
        "protocol": _SPLITS[split],
        "simulated": simulated,
        "cautions": [text for text, applies in cautions.items() if applies],
        "amplifier": str(amplifier_of(config["preprocess"].get("amplifier")) or UNKNOWN),
        "label": described(model.label),
        "cohort": {
            "name": config["data"]["name"],
            "patients": len({case.patient for case in cases}),
            "hours": sum(case.duration_s for case in cases) / 3600,
            "credit": cohort.credit,
            "recordings": [case.identity() for case in cases],
            "unlabelled": [case.identity() for case in unlabelled],
            "skipped": skipped,
            "doubts": doubts,
        },
    }


def score_run(
    metrics: dict[str, Any],
    model: Method,
    cases: Sequence[Case],
    points: pd.DataFrame,
    bis_missing: list[list[int]],
) -> dict[str, Any]:
    if points.empty:
        return metrics
    rules = Rules.of(metrics)
    metrics = metrics | score_points(points, rules)
    pk = {patient: scores["pk"] for patient, scores in metrics["patients"].items()}
    if sites := cases_by_site(cases):
        metrics["sites"] = {site: _site_scores(at_site, points, metrics) for site, at_site in sites.items()}
    metrics["constant"] = constant_summary(points, replace(rules, transition_min=None))
    metrics["pk_normality_p"] = normality_p(list(pk.values()))
    if metrics["scoring"] == "common":
        metrics["single_features"] = analyses.single_features(model, cases, pk)
        if rules.has_states and rules.gives_values:
            metrics["lead"] = analyses.lead_over_bis(points)
            if "early_index" in points:
                metrics["early_warning"] = analyses.early_warning(points) | {"ahead_s": model.early_s}
            missing, covered = map(sum, zip(*bis_missing, strict=True))
            metrics["bis_missing"] = {"values": missing, "coverage": covered / missing if missing else math.nan}
    if len(recorded := monitors.monitor_points(cases, points)) and monitors.monitor_direction(metrics["label"]):
        metrics["monitors"] = monitors.score_monitors(metrics, recorded)
    metrics["responses"] = responses.concentration_responses(model.label, cases, points)
    return metrics


def _site_scores(cases: Sequence[Case], points: pd.DataFrame, metrics: dict[str, Any]) -> dict[str, Any]:
    at_site = points[points["recording"].isin([case.name for case in cases])]
    patients = patient_scores(at_site, Rules.of(metrics))
    return {
        "patients": sorted({case.patient for case in cases}),
        "amplifiers": sorted({str(case.amplifier or UNKNOWN) for case in cases}),
        "summary": summarise(patients) if patients else {},
    }


def write_results(
    folder: Path,
    config: Config,
    metrics: dict[str, Any],
    model: Method,
    cases: Sequence[Case],
    points: pd.DataFrame,
) -> None:
    traces = []
    for case in cases[: config["report_traces"]]:
        trace = points[(points["recording"] == case.name) & (points["repeat"] == 0)]
        fit = metrics.get("responses", {}).get(case.name)
        response = responses.response_points(model.label, case, trace, fit["ke0_per_min"]) if fit else None
        traces.append(Trace(case.name, case.patient, case.cached.overview(), trace, response))
    write_csv(folder / "predictions.csv", points)
    if "monitors" in metrics:
        write_csv(folder / MONITORS_FILE, monitors.monitor_points(cases, points))
    features = features_to_draw(model, cases) if traces else pd.DataFrame()
    write_text(folder / "report.html", run_page(metrics, points, features, traces, to_yaml(config)))
    write_json(folder / "metrics.json", metrics)


def flag_training_recordings(metrics: dict[str, Any], card: dict[str, Any], cases: Sequence[Case]) -> None:
    """Note the recordings that the model of `card` was trained on, under whatever name they come now."""
    seen = metrics["seen_in_training"] = seen_in_training(card, cases)
    if seen:
        metrics["cautions"].append(
            f"The model was trained on {len(seen)} of these {len(cases)} recordings, so the scores flatter it."
        )
    if card.get("simulated") and not metrics["simulated"]:
        metrics["cautions"].append("The model was trained on simulated data.")
