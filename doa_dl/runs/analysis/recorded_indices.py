"""A monitor's recorded index, scored as a method on a run's own points."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from doa_dl.data.cases import Case
from doa_dl.data.points import COLUMNS
from doa_dl.metrics.pairing import latest_index
from doa_dl.metrics.rules import direction_between
from doa_dl.metrics.significance import paired_tests
from doa_dl.metrics.summary import patient_scores, summarise
from doa_dl.report.results import RecordedIndexScores, Results


def monitor_points(cases: Sequence[Case], points: pd.DataFrame) -> pd.DataFrame:
    """The `points` of the recordings that have a monitor's index, with that in place of the model's."""
    by_name, tables = {case.name: case for case in cases}, []
    for name, own in points.loc[points["repeat"] == 0, list(COLUMNS)].groupby("recording", sort=False):
        for monitor, track in by_name[name].recorded_indices.items():
            # Its values are stamped as they arrive, so one is fresh for a little longer than their step.
            step_s = 1.5 * np.median(np.diff(track.time_s)) if len(track.time_s) > 1 else 1.0
            index, fresh = latest_index(track.time_s, track.values, own["time_s"].to_numpy(float), step_s)
            tables.append(own.assign(index=index.round(4), fresh=fresh.astype(np.int8), monitor=monitor))
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=[*COLUMNS, "monitor"])


def score_monitors(results: Results, points: pd.DataFrame) -> dict[str, RecordedIndexScores] | None:
    """Of `monitor_points`. None if there are none, or if it is not known what the label does with depth."""
    label = results.label
    # Every depth monitor's index falls with depth.
    direction = "same" if label.has_states else direction_between(False, label.rises_with_depth)
    if points.empty or not direction or not results.scores:
        return None
    scores = {}
    for monitor, own in points.groupby("monitor", sort=False):
        patients = patient_scores(own, replace(results.rules, direction=direction))
        model, recorded = ([run[name]["pk"] for name in patients] for run in (results.scores.patients, patients))
        scores[monitor] = RecordedIndexScores(
            **vars(paired_tests(model, recorded)), direction=direction, summary=summarise(patients)
        )
    return scores
