"""How closely an index follows its reference."""

import math

import numpy as np
from scipy import stats

from doa_dl.metrics.pk import jackknife_pk


def correlation(x: np.ndarray, y: np.ndarray) -> float:
    """Pearson's r, or NaN where either series is constant."""
    if len(x) < 2 or np.ptp(x) == 0 or np.ptp(y) == 0:
        return math.nan
    return float(np.corrcoef(x, y)[0, 1])


def correlations_by_patient(features: np.ndarray, reference: np.ndarray, patients: np.ndarray) -> np.ndarray:
    """r of each column with the reference within each patient, `(patients, columns)`; 0 where one is constant."""
    order = np.argsort(patients, kind="stable")
    table = []
    for rows in np.split(order, np.unique(patients[order], return_index=True)[1][1:]):
        x, y = features[rows].astype(np.float64), reference[rows].astype(np.float64)
        x, y = x - x.mean(axis=0), y - y.mean()
        table.append(y @ x / (np.linalg.norm(x, axis=0) * np.linalg.norm(y)).clip(1e-12))
    return np.array(table)


def agreement(index: np.ndarray, reference: np.ndarray) -> dict[str, float]:
    """The scores of one patient. A constant index has r = 0, so that it cannot drop out of a mean."""
    if not len(index):
        return dict.fromkeys(("mae", "rmse", "bias", "r", "pk", "pk_se"), math.nan)
    error, pk = index - reference, jackknife_pk(index, reference)
    return {
        "mae": float(np.abs(error).mean()),
        "rmse": math.sqrt(np.square(error).mean()),
        "bias": float(error.mean()),
        "r": 0.0 if np.ptp(index) == 0 and np.ptp(reference) > 0 else correlation(index, reference),
        "pk": pk.pk,
        "pk_se": pk.standard_error,
    }


def rank_correlation(index: np.ndarray, reference: np.ndarray) -> float:
    """Spearman's rho. A constant index has 0, as for r."""
    if len(index) and np.ptp(index) == 0 and np.ptp(reference) > 0:
        return 0.0
    return correlation(stats.rankdata(index), stats.rankdata(reference))
