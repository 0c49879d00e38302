"""The model's input features at the times of the reference: each one's own Pk, and the points to draw."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from doa_dl.data.cases import Case
from doa_dl.data.points import BuiltMethod
from doa_dl.features.columns import AMPLIFIER_DOUBT
from doa_dl.features.pipeline import FeaturePipeline
from doa_dl.labels.base import reference_during
from doa_dl.metrics.pairing import latest_index
from doa_dl.metrics.pk import prediction_probability
from doa_dl.metrics.significance import holm, mean_with_interval, normality_p, paired_tests
from doa_dl.report.results import FeatureScores

_MAX_COLUMNS = 64
_MAX_DRAWN_POINTS = 100_000


def single_columns(pipeline: FeaturePipeline) -> list[str]:
    """The features that are worth a look by themselves: all, unless they are very many. No covariate is drawn."""
    columns = pipeline.columns if len(pipeline.columns.features) <= _MAX_COLUMNS else pipeline.headline_columns
    return [column for column in columns if column not in (AMPLIFIER_DOUBT, *pipeline.columns.covariates)]


def feature_points(
    method: BuiltMethod, case: Case, columns: Sequence[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each reference value's time and value, and the `columns` that stood then."""
    series, reference = case.cached.series(), reference_during(method.label, case.tracks, case.duration_s)
    values = series.values[:, [method.pipeline.columns.index(column) for column in columns]]
    paired = latest_index(series.time_s, values, reference.time_s, method.pipeline.step_s)[0]
    return reference.time_s, reference.values.round(4), paired


def features_to_draw(method: BuiltMethod, cases: Sequence[Case]) -> pd.DataFrame:
    """A column for each feature, indexed by `recording`, `time_s` and `reference`. A large cohort is thinned."""
    if not (columns := single_columns(method.pipeline)):
        return pd.DataFrame()
    tables: list[pd.DataFrame] = []
    for case in cases:
        time_s, reference, paired = feature_points(method, case, columns)
        levels = [np.full(len(time_s), case.name), time_s, reference]
        table = pd.DataFrame(
            paired, pd.MultiIndex.from_arrays(levels, names=("recording", "time_s", "reference")), columns
        )
        # The first stays whole, since its course is drawn.
        every = len(table) * len(cases) // _MAX_DRAWN_POINTS + 1 if tables else 1
        tables.append(table.iloc[::every].copy())  # a view would keep every row in memory
    return pd.concat(tables)


def single_features(method: BuiltMethod, cases: Sequence[Case], model_pk: dict[str, float]) -> dict[str, FeatureScores]:
    """Pk of each of the model's inputs on the same points, tested against the model's over patients.

    A feature's direction is unknown, so its Pk is folded for each patient, as in Li et al. 2020. That
    favours the feature: the model's is not folded.
    """
    if not (columns := single_columns(method.pipeline)):
        return {}
    by_patient = defaultdict(list)
    for case in cases:
        by_patient[case.patient].append(case)
    pk = np.empty((len(model_pk), len(columns)))
    for row, patient in enumerate(model_pk):
        parts = [np.column_stack(feature_points(method, case, columns)[1:]) for case in by_patient[patient]]
        values, *features = np.concatenate(parts).T
        pk[row] = [prediction_probability(feature, values) for feature in features]
    pk = np.maximum(pk, 1 - pk)
    tests = [paired_tests(list(model_pk.values()), scores) for scores in pk.T]
    corrected = holm([test.t_test_p for test in tests])
    return {
        column: FeatureScores(
            **vars(test),
            pk=mean_with_interval(scores),
            headline=column in method.pipeline.headline_columns,
            normality_p=normality_p(scores),
            t_test_holm_p=holm_p,
        )
        for column, scores, test, holm_p in zip(columns, pk.T, tests, corrected, strict=True)
    }
