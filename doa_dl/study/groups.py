"""Comparing groups. The unit is the patient, however many recordings each has."""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import stats

from doa_dl.cohorts.sites import however_typed
from doa_dl.errors import did_you_mean, require
from doa_dl.metrics.significance import RESAMPLES, holm
from doa_dl.recordings.tables.names import key_of
from doa_dl.study.reading import Subject

MOST_GROUPS = 10


def groups_of(subjects: Sequence[Subject], column: str) -> list[str]:
    """Each recording's, which is empty if its table does not say."""
    rows = [{key_of(heading): cell for heading, cell in (one.row.cells or {}).items()} for one in subjects]
    known = list(dict.fromkeys(heading for one in subjects for heading in one.row.cells or ()))
    hint = did_you_mean(column, known) or (f"; there are {', '.join(known)}" if known else ": add a manifest.csv")
    require(any(key_of(column) in row for row in rows), f"no table of its patients has a column {column}{hint}")
    spellings: dict[str, str] = {}
    groups = [spellings.setdefault(however_typed(cell := row.get(key_of(column), "").strip()), cell) for row in rows]
    count = len(set(groups) - {""})
    require(2 <= count <= MOST_GROUPS, f"its column {column} must name 2 to {MOST_GROUPS} groups, and names {count}")
    return groups


def by_patient(values: pd.DataFrame, cases: pd.DataFrame, groups: Sequence[str]) -> pd.DataFrame:
    """A row for each group and patient. Times add up, and the rest is a mean by each recording's usable time."""
    keys = [pd.Series(groups, cases.index, name="group"), cases["patient"]]
    weights = values.notna().mul(cases["usable_minutes"].clip(lower=1e-6), axis=0)
    pooled = (values * weights).groupby(keys).sum(min_count=1) / weights.groupby(keys).sum()
    for name in values:
        if "minutes" in str(name) or "longest" in str(name):
            own = values[name].groupby(keys)
            pooled[name] = own.max() if "longest" in name else own.sum(min_count=1)
    return pooled.drop("", level="group", errors="ignore") if "" in groups else pooled


def _resampled_medians(values: np.ndarray, seed: int) -> np.ndarray:
    draws = np.random.default_rng(seed).integers(len(values), size=(RESAMPLES, len(values)))
    return (
        np.array([np.median(values[rows], axis=0) for rows in draws])
        if values.ndim > 1
        else np.median(values[draws], 1)
    )


def median_with_band(spectra_db: np.ndarray) -> np.ndarray:
    """From `(patients, frequencies)` to the median and the ends of its 95% interval."""
    return np.vstack([np.median(spectra_db, axis=0), np.quantile(_resampled_medians(spectra_db, 0), (0.025, 0.975), 0)])


def compared(patients: pd.DataFrame) -> pd.DataFrame:
    """A row for each measure and pair of groups. Holm's correction is over all of them."""
    groups = {name: own.droplevel("group") for name, own in patients.groupby(level="group")}
    rows = [
        {"measure": measure, "first": first, "second": second}
        | _difference(groups[first][measure].dropna(), groups[second][measure].dropna())
        for measure in patients
        for first, second in combinations(groups, 2)
    ]
    table = pd.DataFrame(rows)
    return table.assign(holm_p=holm(table["p"]))


def _difference(first: pd.Series, second: pd.Series) -> dict[str, float | str]:
    """Patients who are in both groups are paired, and the others then left out."""
    if is_paired := len(both := first.index.intersection(second.index)) > 0:
        first, second = first[both], second[both]
    one, other = first.to_numpy(), second.to_numpy()
    low = high = p = math.nan
    if min(len(one), len(other)) > 1:
        differences = _resampled_medians(one, 0) - _resampled_medians(other, 0 if is_paired else 1)
        low, high = np.quantile(differences, (0.025, 0.975))
        if np.any(one != other) if is_paired else np.ptp([*one, *other]):
            p = (stats.wilcoxon if is_paired else stats.mannwhitneyu)(one, other).pvalue
    return {
        "first_patients": len(one),
        "second_patients": len(other),
        "first_median": first.median(),
        "second_median": second.median(),
        "difference": first.median() - second.median(),
        "low": low,
        "high": high,
        "test": "Wilcoxon" if is_paired else "Mann-Whitney",
        "p": p,
    }
