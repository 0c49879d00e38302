"""What the papers report beside the scores."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from doa_dl.data.cases import Case
from doa_dl.metrics import timing
from doa_dl.metrics.pk import prediction_probability
from doa_dl.metrics.significance import holm, mean_with_interval, normality_p, paired_tests
from doa_dl.metrics.states import WAKING
from doa_dl.scoring.feature_points import feature_points, single_columns
from doa_dl.scoring.points import Method


def single_features(model: Method, cases: Sequence[Case], model_pk: dict[str, float]) -> dict[str, Any]:
    """Pk of each of the model's inputs on the same points, tested against the model's over patients.

    A feature's direction is unknown, so its Pk is folded for each patient, as in Li et al. 2020. That
    favours the feature: the model's is not folded.
    """
    pipeline = model.pipeline
    if not (columns := single_columns(pipeline)):
        return {}
    by_patient = defaultdict(list)
    for case in cases:
        by_patient[case.patient].append(case)
    pk = np.empty((len(model_pk), len(columns)))
    for row, patient in enumerate(model_pk):
        parts = [np.column_stack(feature_points(model, case, columns)[1:]) for case in by_patient[patient]]
        values, *features = np.concatenate(parts).T
        pk[row] = [prediction_probability(feature, values) for feature in features]
    pk = np.maximum(pk, 1 - pk)
    results: dict[str, Any] = {
        column: {
            "pk": mean_with_interval(scores),
            "headline": column in pipeline.headline_columns,
            "normality_p": normality_p(scores),
            **paired_tests(list(model_pk.values()), scores),
        }
        for column, scores in zip(columns, pk.T, strict=True)
    }
    for result, corrected in zip(
        results.values(), holm([result["t_test_p"] for result in results.values()]), strict=True
    ):
        result["t_test_holm_p"] = corrected
    return results


def lead_over_bis(points: pd.DataFrame) -> dict[str, Any]:
    """The lead over BIS when it rises through 35: each patient's median, then the mean over patients."""
    by_patient: dict[str, list[float]] = defaultdict(list)
    for patient, trace in _traces(points, "index"):
        by_patient[patient].extend(timing.leads_s(*trace))
    return _leads(by_patient)


def early_warning(points: pd.DataFrame) -> dict[str, Any]:
    """The early index's lead over BIS at emergence, which is its last rise through 70, and its false alarms."""
    by_patient: dict[str, list[float]] = defaultdict(list)
    aligned: dict[str, list[float]] = defaultdict(list)
    alarms = []
    for patient, trace in _traces(points, "early_index"):
        by_patient[patient].extend(timing.leads_s(*trace, WAKING)[-1:])
        aligned[patient].append(timing.aligned_lead_s(*trace))
        alarms.append(timing.false_alarms(*trace))
    counts, hours = zip(*alarms, strict=True)
    return _leads(by_patient) | {
        "aligned_lead_s": _leads(aligned)["lead_s"],
        "false_alarms": sum(counts),
        "steady_hours": sum(hours),
    }


def _traces(points: pd.DataFrame, column: str) -> Iterator[tuple[str, tuple[np.ndarray, np.ndarray, np.ndarray]]]:
    for (patient, _), trace in points[points["repeat"] == 0].groupby(["patient", "recording"], sort=False):
        time_s, index, reference = (trace[key].to_numpy(float) for key in ("time_s", column, "reference"))
        yield patient, (time_s, index, reference)


def _leads(by_patient: dict[str, list[float]]) -> dict[str, Any]:
    matched = [[value for value in values if np.isfinite(value)] for values in by_patient.values()]
    return {
        "rises": sum(map(len, by_patient.values())),
        "matched": sum(map(len, matched)),
        "lead_s": mean_with_interval([np.median(values) for values in matched if values]),
    }
