"""The end of a run: scoring its points, and writing `predictions.csv`, `metrics.json` and `report.html`."""

import math
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from doa_dl.cohorts.member import Member
from doa_dl.cohorts.sites import members_by_site
from doa_dl.data.cases import Case
from doa_dl.data.points import BuiltMethod
from doa_dl.files import write_csv, write_json, write_text
from doa_dl.locations import MONITORS_FILE
from doa_dl.metrics.rules import Rules
from doa_dl.metrics.significance import normality_p
from doa_dl.metrics.summary import constant_summary, patient_scores, score_points, summarise
from doa_dl.plain import to_plain
from doa_dl.recordings.amplifier import UNKNOWN
from doa_dl.report.pages import Trace, run_page
from doa_dl.report.results import BisMissing, Results, SiteScores
from doa_dl.runs.analysis import leads, responses
from doa_dl.runs.analysis.feature_points import features_to_draw, single_features
from doa_dl.runs.analysis.recorded_indices import monitor_points, score_monitors
from doa_dl.runs.folder import RunFolder
from doa_dl.settings.records import to_yaml


def score_run(
    results: Results, method: BuiltMethod, cases: Sequence[Case], points: pd.DataFrame, bis_missing: list[list[int]]
) -> None:
    """Add the scores and the analyses to `results`, if anyone was tested."""
    if points.empty:
        return
    rules = results.rules
    results.scores = score_points(points, rules)
    pk = {patient: scores["pk"] for patient, scores in results.scores.patients.items()}
    results.sites = {site: _site_scores(own, points, rules) for site, own in members_by_site(cases).items()} or None
    results.constant = constant_summary(points, replace(rules, transition_min=None))
    results.pk_normality_p = normality_p(list(pk.values()))
    if rules.has_states and rules.gives_values:
        results.worst_emergence = leads.worst_emergence(points)
    if results.scoring == "common":
        results.single_features = single_features(method, cases, pk)
        if rules.has_states and rules.gives_values:
            results.lead = leads.lead_over_bis(points)
            results.early_warning = leads.early_warning(points, method.early_s) if "early_index" in points else None
            missing, covered = map(sum, zip(*bis_missing, strict=True))
            results.bis_missing = BisMissing(missing, covered / missing if missing else math.nan)
    results.monitors = score_monitors(results, monitor_points(cases, points))
    index = results.index or results.label
    limits = (0, 100) if index.has_states else None if results.index else method.label.limits
    results.responses, populations = responses.concentration_responses(method.label, limits, cases, points)
    results.populations = populations or None


def _site_scores(members: Sequence[Member], points: pd.DataFrame, rules: Rules) -> SiteScores:
    patients = patient_scores(points[points["recording"].isin([member.name for member in members])], rules)
    return SiteScores(
        patients=sorted({member.patient for member in members}),
        amplifiers=sorted({str(member.amplifier or UNKNOWN) for member in members}),
        summary=summarise(patients) if patients else {},
    )


def write_results(
    folder: RunFolder,
    results: Results,
    method: BuiltMethod,
    cases: Sequence[Case],
    points: pd.DataFrame,
    draws_features: bool = True,
) -> None:
    traces, ranks = [], {patient: rank for rank, patient in enumerate(results.worst_first)}
    for case in sorted(cases, key=lambda case: ranks.get(case.patient, len(ranks)))[
        : folder.settings.scoring.report_traces
    ]:
        trace = points[points["recording"] == case.name]
        fit = (results.responses or {}).get(case.name)
        response = (responses.response_points(method.label, case, trace, fit.ke0_per_min), fit) if fit else None
        traces.append(Trace(case.name, case.patient, case.cached.overview(), trace, response))
    write_csv(folder.path / "predictions.csv", points)
    if results.monitors:
        write_csv(folder.path / MONITORS_FILE, monitor_points(cases, points))
    features = features_to_draw(method, cases) if traces and draws_features else pd.DataFrame()
    write_text(
        folder.path / "report.html", run_page(results, points, features, traces, to_yaml(folder.settings.record))
    )
    write_json(folder.path / "metrics.json", to_plain(results))
