"""Comparing groups, or following a number. The unit is the patient, however many recordings each has."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from doa_dl.metrics.differences import Effect, design_of, difference_by_ranks, difference_of_means, regression_slope
from doa_dl.metrics.significance import holm, mean_with_interval

_ENDS = ("low", "high")


def is_duration(measure: str) -> bool:
    """Tell whether a measure is a time, which adds up over recordings or, if it is the longest, does not."""
    return "minutes" in measure or "longest" in measure


def by_patient(values: pd.DataFrame, cases: pd.DataFrame, groups: Sequence[str]) -> pd.DataFrame:
    """Return a row for each group and patient. Times add up, and the rest is a mean by each recording's usable time.

    A recording whose group is empty is left out.
    """
    keys = [pd.Series(groups, cases.index, name="group"), cases["patient"]]
    weights = values.notna().mul(cases["usable_minutes"].clip(lower=1e-6), axis=0)
    pooled = (values * weights).groupby(keys).sum(min_count=1) / weights.groupby(keys).sum()
    for name in values:
        if is_duration(str(name)):
            grouped = values[name].groupby(keys)
            pooled[name] = grouped.max() if "longest" in name else grouped.sum(min_count=1)
    return pooled.drop("", level="group") if "" in groups else pooled


def split(patients: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Part the rows of `by_patient` by their group."""
    return {str(name): rows.droplevel("group") for name, rows in patients.groupby(level="group")}


def compared(patients: pd.DataFrame, covariates: pd.DataFrame | None = None) -> pd.DataFrame:
    """Return a row for each measure and pair of groups. Holm's correction is over all of them.

    Args:
        patients: As `by_patient` gives them.
        covariates: To adjust for, with the same index.
    """
    groups = split(patients)
    rows = []
    for measure in patients:
        for first, second in combinations(groups, 2):
            one, other = groups[first][measure].dropna(), groups[second][measure].dropna()
            if covariates is not None:
                effect = _adjusted(patients[measure], first, second, covariates)
            elif is_duration(measure) or measure == "sef95_hz":  # these tie too often for ranks
                effect = difference_of_means(one, other)
            else:
                effect = difference_by_ranks(one, other)
            row = {
                "measure": measure,
                "first": first,
                "second": second,
                "first_patients": len(one),
                "second_patients": len(other),
                "first_median": one.median(),
                "second_median": other.median(),
                "difference": effect.estimate,
            }
            design = {
                "design": design_of(one.index, other.index),
                "pairs": len(one.index.intersection(other.index)),
                "first_mean": one.mean(),
                "second_mean": other.mean(),
            }
            rows.append(row | _verdict(effect) | design)
    return _with_holm(rows)


def _adjusted(values: pd.Series, first: str, second: str, covariates: pd.DataFrame) -> Effect:
    values = values[values.index.isin([first, second], level="group")].dropna()
    is_first = pd.Series(values.index.get_level_values("group") == first, dtype=float)
    return regression_slope(values.droplevel("group"), is_first, covariates.loc[values.index])


def slopes(patients: pd.DataFrame, covariates: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each measure, with its slope over the number that stands as each patient's group."""
    rows = []
    for measure in patients:
        values = patients[measure].dropna()
        numbers = pd.Series(values.index.get_level_values("group"), dtype=float)
        effect = regression_slope(values.droplevel("group"), numbers, covariates.loc[values.index])
        n_patients = values.index.get_level_values("patient").nunique()
        rows.append({"measure": measure, "patients": n_patients, "slope": effect.estimate} | _verdict(effect))
    return _with_holm(rows)


def _verdict(effect: Effect) -> dict[str, float | str]:
    return {"low": effect.low, "high": effect.high, "test": effect.test, "p": effect.p, "note": effect.note}


def _with_holm(rows: list[dict]) -> pd.DataFrame:
    table = pd.DataFrame(rows)
    table.insert(list(table).index("p") + 1, "holm_p", holm(table["p"]))
    return table


def mean_curves(patients: pd.DataFrame, along: str) -> pd.DataFrame:
    """Return each group's mean and its 95% interval at each column of `patients`, which is named `along` then."""
    rows = []
    for group, curves in split(patients).items():
        for place, values in curves.dropna(axis=1, how="all").items():
            mean = mean_with_interval(values)
            rows.append((group, place, mean.patients, mean.mean, mean.low, mean.high))
    return pd.DataFrame(rows, columns=["group", along, "patients", "mean", *_ENDS])


def difference_curves(patients: pd.DataFrame, along: str) -> pd.DataFrame:
    """Return the difference of each pair of groups' means, with its 95% interval, at each column of `patients`."""
    groups = split(patients)
    rows = []
    for first, second in combinations(groups, 2):
        for place in patients:
            effect = difference_of_means(groups[first][place].dropna(), groups[second][place].dropna())
            if np.isfinite(effect.estimate):
                rows.append((first, second, place, effect.estimate, effect.low, effect.high))
    return pd.DataFrame(rows, columns=["first", "second", along, "difference", *_ENDS])
