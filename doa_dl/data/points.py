"""The points that a model is scored on: each reference value with the index that stood at its time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from doa_dl.data.cases import Case
from doa_dl.data.folds import Fold
from doa_dl.features.pipeline import FeaturePipeline
from doa_dl.labels.base import Label, build_label, find_track, reference_during, targets_at
from doa_dl.labels.bis import BisLabel
from doa_dl.labels.events import EventsLabel
from doa_dl.metrics.pairing import latest_index
from doa_dl.metrics.responsiveness import delays_s
from doa_dl.preprocess.quality import shown_if_uncertain
from doa_dl.settings.method import Method

COLUMNS = ("patient", "recording", "repeat", "time_s", "reference", "index", "fresh")


@dataclass(frozen=True)
class BuiltMethod:
    """What scoring needs to know of a model, besides its index."""

    pipeline: FeaturePipeline
    label: Label
    early_s: float
    index_step_s: float | None = None  # of an index that does not come from this pipeline

    @property
    def step_s(self) -> float:
        """How long a value of the index stays fresh."""
        return self.index_step_s or self.pipeline.step_s

    @classmethod
    def of(cls, method: Method) -> "BuiltMethod":
        return cls(FeaturePipeline.of(method), build_label(method.label), method.early_s)


class PairedRecording(NamedTuple):
    points: pd.DataFrame
    bis_missing: list[int]


def pair_with_reference(
    method: BuiltMethod,
    case: Case,
    predicted: pd.DataFrame,
    scoring: str,
    fold: Fold | None = None,
    gives_label: bool = True,
) -> PairedRecording:
    """`predicted` is the table of `predict` for this case. `gives_label` is False for an index of another kind."""
    own_epochs = np.ones(len(predicted), dtype=bool) if scoring == "own_epochs" else None
    if fold is not None and fold.leaky_test_share:
        own_epochs = fold.leaky_test_rows(case.name, len(predicted))
    points = paired_points(method, case, predicted, own_epochs).assign(repeat=fold.repeat if fold else 0)
    if isinstance(method.label, EventsLabel) and gives_label:
        due = [(at_s - method.label.ahead_s, state) for at_s, state in method.label.transitions(case.tracks)]
        points["delay_s"] = _delays_s(due, predicted, points)
    return PairedRecording(points, where_bis_is_missing(method, case, predicted))


def _delays_s(transitions: list[tuple[float, int]], predicted: pd.DataFrame, points: pd.DataFrame) -> np.ndarray:
    """Each transition's delay, on the first point after it. The index within the margin is in no point."""
    found = delays_s(predicted["time_s"].to_numpy(), predicted["index"].to_numpy(float), transitions)
    column = np.full(len(points) + 1, np.nan)
    column[np.searchsorted(points["time_s"], [at for at, _ in transitions])] = np.round(found, 3)
    return column[:-1]


def paired_points(
    method: BuiltMethod, case: Case, predicted: pd.DataFrame, own_epochs: np.ndarray | None = None
) -> pd.DataFrame:
    """Common scoring or, given a mask of windows as `own_epochs`, those windows alone where they have a label."""
    named = predicted.drop(columns=["time_s", "quality", "channel", "status"], errors="ignore")
    time_s, outputs = predicted["time_s"].to_numpy(), named.to_numpy(float)
    reference = reference_during(method.label, case.tracks, case.duration_s)
    if own_epochs is None:
        times, values = reference.time_s, reference.values
        paired, fresh = latest_index(time_s, outputs, times, method.step_s)
    else:
        targets = targets_at(reference, time_s, method.step_s)
        keep = own_epochs & np.isfinite(targets) & np.isfinite(outputs[:, 0])
        times, values, paired, fresh = (
            time_s[keep],
            targets[keep],
            outputs[keep],
            np.ones(keep.sum(), dtype=bool),
        )
    columns = dict(zip(named, paired.T, strict=True))
    for name in named.columns[shown_if_uncertain(list(named))]:
        columns[name] = latest_index(time_s, named[name].to_numpy(float), times, method.step_s)[0]
    if "early_index" in columns:
        early = predicted["early_index"].to_numpy(float)
        columns["forecast"] = latest_index(time_s, early, times - method.early_s, method.step_s)[0]
    if method.label.ahead_s:
        known = method.label.reference(case.tracks)
        columns["last_known"] = latest_index(known.time_s, known.values.round(4), times, 1)[0]
    table = {"patient": case.patient, "recording": case.name, "repeat": 0, "time_s": times.round(4)}
    # Rounded as in predictions.csv, so that the scores can be recomputed from that file exactly.
    table |= {
        "reference": values.astype(float).round(4),
        "index": columns.pop("index"),
        "fresh": fresh.astype(np.int8),
    }
    return pd.DataFrame(table | columns)


def concatenate_points(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=COLUMNS)


def where_bis_is_missing(method: BuiltMethod, case: Case, predicted: pd.DataFrame) -> list[int]:
    """How many BIS values were missing or of poor quality, and at how many of them the model had a fresh index."""
    if not isinstance(method.label, BisLabel):
        return [0, 0]
    reported_s = find_track(case.tracks, "bis", method.label.column).time_s
    missing_s = np.setdiff1d(reported_s, method.label.reference(case.tracks).time_s) - method.label.ahead_s
    missing_s = missing_s[(missing_s >= 0) & (missing_s <= case.duration_s)]
    time_s, index = predicted["time_s"].to_numpy(), predicted["index"].to_numpy(float)
    return [len(missing_s), int(latest_index(time_s, index, missing_s, method.step_s)[1].sum())]
