"""The difference between two groups of patients, and a slope over them.

Each gives its estimate, its 95% interval and its p by one method. So the interval leaves out 0 just when p is under
0.05. Where there are too few patients for an interval that keeps its promise, there is none, and the `note` says so.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

ALPHA = 0.05
FEWEST_FOR_T = 4  # in each group; with fewer beside a larger group, Welch's interval covers too seldom
FEWEST_SPARE_PATIENTS = 2  # beyond the coefficients of a regression
FEWEST_CLUSTERS = 6


@dataclass(frozen=True)
class Effect:
    """A difference or a slope, with the ends of its interval, and the name of the test that goes with them."""

    estimate: float
    low: float
    high: float
    p: float
    test: str
    note: str = ""


def design_of(first: pd.Index, second: pd.Index) -> str:
    """Name the design by who is in both groups: `independent`, `paired` or `partly paired`."""
    n_pairs = len(first.intersection(second))
    if not n_pairs:
        return "independent"
    return "paired" if n_pairs == len(first) == len(second) else "partly paired"


def difference_by_ranks(first: pd.Series, second: pd.Series) -> Effect:
    """Estimate first less second after Hodges and Lehmann, with the interval of all shifts that the test accepts.

    The values are indexed by patient. No exact rank test takes a partly paired design, so that gets its means compared.
    """
    design = design_of(first.index, second.index)
    if design == "partly paired":
        return difference_of_means(first, second)
    if design == "paired":
        differences = (first - second).to_numpy()
        pairs = np.triu_indices(len(differences))
        contrasts = (differences[pairs[0]] + differences[pairs[1]]) / 2
        test = "Wilcoxon"

        def p_of(shift: float) -> float:
            return stats.wilcoxon(differences - shift).pvalue if (differences != shift).any() else 1.0
    else:
        contrasts = np.subtract.outer(first.to_numpy(), second.to_numpy()).ravel()
        test = "Mann-Whitney"

        def p_of(shift: float) -> float:
            return stats.mannwhitneyu(first.to_numpy() - shift, second.to_numpy()).pvalue

    estimate = float(np.median(contrasts)) if len(contrasts) else math.nan
    if min(len(first), len(second)) < 2:
        return Effect(estimate, math.nan, math.nan, math.nan, test, "a group has fewer than 2 patients")
    p = float(np.nan_to_num(p_of(0), nan=1))
    low = _lowest_accepted(contrasts, p_of)
    high = -_lowest_accepted(-contrasts, lambda shift: p_of(-shift))
    if not math.isfinite(high - low):
        return Effect(estimate, math.nan, math.nan, p, test, "no difference can reach p < 0.05 with so few patients")
    if low == 0 or high == 0:  # values tie across the groups, and such a tie is counted against a difference
        p = max(p, ALPHA)
    return Effect(estimate, low, high, p, test)


def _lowest_accepted(contrasts: np.ndarray, p_of: Callable[[float], float]) -> float:
    """The lowest shift that the test accepts. Its p changes only at a contrast, and rises up to their median."""
    edges = np.unique(contrasts)
    if p_of(edges[0] - 1 - np.ptp(edges)) >= ALPHA:
        return -math.inf
    n_below = int(np.searchsorted(edges, np.median(contrasts), side="right")) - 1
    between = (edges[:n_below] + edges[1 : n_below + 1]) / 2
    return float(edges[bisect_left(between, True, key=lambda shift: p_of(shift) >= ALPHA)])


def difference_of_means(first: pd.Series, second: pd.Series) -> Effect:
    """Compare the means by Welch's test, by the paired t-test, or by that for partly paired samples."""
    design = design_of(first.index, second.index)
    test = {"independent": "Welch", "paired": "paired t", "partly paired": "partly paired t"}[design]
    estimate = float(first.mean() - second.mean())
    if min(len(first), len(second)) < FEWEST_FOR_T:
        return Effect(estimate, math.nan, math.nan, math.nan, test, f"a group has fewer than {FEWEST_FOR_T} patients")
    standard_error, degrees = _standard_error(first, second)
    if not standard_error > 1e-9 * max(1, abs(estimate)):
        return Effect(estimate, math.nan, math.nan, math.nan, test, "its values do not vary")
    margin = standard_error * float(stats.t.ppf(1 - ALPHA / 2, degrees))
    p = 2 * float(stats.t.sf(abs(estimate) / standard_error, degrees))
    return Effect(estimate, estimate - margin, estimate + margin, p, test)


def _standard_error(first: pd.Series, second: pd.Series) -> tuple[float, float]:
    """That of the difference of means, and its degrees of freedom, after Derrick, Russ, Toher and White (2017).

    It is Welch's with no pairs, and the paired one with nothing else. SciPy has only those two.
    """
    both = first.index.intersection(second.index)
    n_pairs = len(both)
    n_single = len(first) + len(second) - 2 * n_pairs
    variances = np.array([first.var() / len(first), second.var() / len(second)])
    if not variances.any():
        return 0.0, math.nan
    welch_degrees = variances.sum() ** 2 / (variances**2 / [len(first) - 1, len(second) - 1]).sum()
    degrees = n_pairs - 1 + (welch_degrees - n_pairs + 1) * n_single / (n_single + 2 * n_pairs)
    # Two pairs always lie on a line, and so say nothing of the correlation.
    has_correlation = n_pairs > 2 and first[both].nunique() > 1 and second[both].nunique() > 1
    correlation = first[both].corr(second[both]) if has_correlation else 0.0
    covariance = correlation * first.std() * second.std() * n_pairs / (len(first) * len(second))
    return math.sqrt(max(0, variances.sum() - 2 * covariance)), float(degrees)


def regression_slope(values: pd.Series, predictor: pd.Series, covariates: pd.DataFrame) -> Effect:
    """Fit the change in `values` for each unit of the `predictor` by least squares, holding the `covariates` equal.

    All are indexed by patient, and a covariate of text is a category. If a patient has several rows, the standard
    error comes from leaving out each patient in turn.
    """
    from statsmodels.regression.linear_model import OLS

    patients = pd.factorize(values.index)[0]
    n_patients = len(set(patients))
    is_clustered = n_patients < len(values)
    test = "least squares, clustered by patient" if is_clustered else "least squares"

    def without_interval(estimate: float, note: str) -> Effect:
        return Effect(estimate, math.nan, math.nan, math.nan, test, note)

    if predictor.nunique() < 2:
        return without_interval(math.nan, "there is nothing to compare")
    others = _independent_columns(covariates)
    design = np.column_stack([predictor.to_numpy(float), others])
    if np.linalg.matrix_rank(design) < design.shape[1]:
        return without_interval(math.nan, "what is adjusted for cannot be told apart from what is compared")
    model = OLS(values.to_numpy(float), design)
    estimate = float(np.linalg.lstsq(design, model.endog, rcond=None)[0][0])
    fewest = max(design.shape[1] + FEWEST_SPARE_PATIENTS, FEWEST_CLUSTERS if is_clustered else 0)
    if n_patients < fewest:
        return without_interval(estimate, f"it needs {fewest} patients, and has {n_patients}")
    if values.nunique() < 2:
        return without_interval(0.0, "its values do not vary")
    by_patient = {"cov_type": "cluster-crv3", "cov_kwds": {"groups": patients}, "use_t": True}
    fit = model.fit(**by_patient) if is_clustered else model.fit()
    low, high = fit.conf_int(ALPHA)[0]
    return Effect(estimate, float(low), float(high), float(fit.pvalues[0]), test)


def _independent_columns(covariates: pd.DataFrame) -> np.ndarray:
    """A constant, and the covariates as numbers, without any column that the others already hold."""
    kept = np.ones((len(covariates), 1))
    if len(covariates.columns):
        for column in pd.get_dummies(covariates, dtype=float).to_numpy(float).T:
            wider = np.column_stack([kept, column])
            if np.linalg.matrix_rank(wider) == wider.shape[1]:
                kept = wider
    return kept
