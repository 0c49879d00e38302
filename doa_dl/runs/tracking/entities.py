"""A run's settings, curves and data, as MLflow takes them."""

import hashlib
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import pandas as pd

from doa_dl.data.points import concatenate_points
from doa_dl.metrics.rules import Rules
from doa_dl.metrics.summary import patient_scores, summarise
from doa_dl.report.results import Results
from doa_dl.settings.sections import DataSettings

_BATCH = 100
Point = tuple[str, float | None, int]  # a key, its value and its step


def _key(name: str) -> str:
    """Patients' names end up in keys, where MLflow allows few characters and nothing like a path."""
    return re.sub(r"[^\w\-. /]|(?<=/)[./]|/$", "_", name)[:250]


def run_points(results: Results) -> list[Point]:
    """Each score with the ends of its interval, each patient's MAE and Pk, and the number of parameters."""
    values = {
        key + suffix: value
        for key, score in results.summary.items()
        for suffix, value in (("", score.mean), ("_low", score.low), ("_high", score.high))
    }
    for name, own in results.scores.patients.items() if results.scores else ():
        values |= {f"{key}/{name}": own[key] for key in ("mae", "pk") if key in own}
    values |= {f"before_fine_tuning_{key}": score.mean for key, score in (results.before_fine_tuning or {}).items()}
    return [(key, value, 0) for key, value in (values | {"parameters": results.parameters}).items()]


def fold_points(tables: Sequence[pd.DataFrame], rules: Rules) -> list[Point]:
    """The scores of a fold's test recordings, and each patient's MAE and Pk."""
    patients = patient_scores(concatenate_points(tables), replace(rules, transition_min=None))
    means: list[Point] = [(key, score.mean, 0) for key, score in summarise(patients).items()] if patients else []
    keys = ("mae", "pk", "pk_se")
    return means + [(f"{key}/{name}", own.get(key), 0) for name, own in patients.items() for key in keys]


def log_values(client: Any, run_id: str, params: Mapping[str, Any], points: Iterable[Point], moment_ms: int) -> None:
    """With one `moment_ms` for a whole run, a repeated call writes the same rows, which MLflow ignores."""
    from mlflow.entities import Metric, Param

    metrics = (
        Metric(_key(key), value, moment_ms, step)
        for key, value, step in points
        if value is not None and math.isfinite(value)
    )
    settings = (Param(_key(key), str(value)[:500]) for key, value in params.items())
    while any(batch := (list(islice(metrics, 9 * _BATCH)), list(islice(settings, _BATCH)))):
        client.log_batch(run_id, *batch)


def log_datasets(
    client: Any, run_id: str, data: DataSettings, by_context: Mapping[str, Sequence[Mapping[str, str]]]
) -> None:
    """Log recordings as inputs, by their hashes and counts."""
    from mlflow.entities import Dataset, DatasetInput, InputTag

    inputs = []
    kind, source = ("local", json.dumps({"uri": data.path})) if data.path else ("code", '{"tags": {}}')
    for context, recordings in by_context.items():
        if recordings:
            digest = hashlib.sha256(json.dumps(recordings).encode()).hexdigest()[:32]
            profile = {"recordings": len(recordings), "patients": len({item["patient"] for item in recordings})}
            dataset = Dataset(data.name, digest, kind, source, profile=json.dumps(profile))
            inputs.append(DatasetInput(dataset, [InputTag("mlflow.data.context", context)]))
    client.log_inputs(run_id, inputs)
