"""From a table of paired points to the scores of each patient and of the cohort."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from doa_dl.metrics import responsiveness, states
from doa_dl.metrics.agreement import agreement, correlation, rank_correlation
from doa_dl.metrics.classes import ClassScores, class_scores, has_classes, patient_class_scores
from doa_dl.metrics.concordance import Agreement, BlandAltman, agreement_of
from doa_dl.metrics.pk import prediction_probability
from doa_dl.metrics.rules import SIGNS, Rules
from doa_dl.metrics.significance import Estimate, mean_with_interval, seed_variances
from doa_dl.metrics.transitions import transitions

_PARTS = ("pk_induction", "pk_emergence", "pk_transitions")  # left out where a patient has no such transition
_OF_EVENTS = (
    "auroc",
    "sensitivity",
    "specificity",
    "brier",
    "last_known_brier",
    "loss_delay_s",
    "return_delay_s",
    "transitions_missed",
)
# The early index as it stood that much earlier; and, for a label that lies ahead, its latest value.
_OF_FORECASTS = {"forecast": "early_mae", "last_known": "last_known_mae"}
_MEANS = ("mae", "rmse", "bias", "r", "pk", "rho", "class_brier", *_OF_FORECASTS.values(), *_PARTS, *_OF_EVENTS)
# Pooled: each patient weighs as many points as the score was taken on.
_POOLED = {
    "accuracy": "points",
    "vote_accuracy": "points",
    "class_accuracy": "points",
    "coverage": "references",
    "interval_coverage": "points",
    "interval_width": "points",
}

Summary = dict[str, Estimate]  # by the key of each score


@dataclass(frozen=True)
class Pooled:
    mae: float
    r: float


@dataclass(frozen=True)
class Spread:
    """A score in each repeat of a cross-validation, and the SD between them."""

    means: list[float]
    sd: float


@dataclass(frozen=True)
class Scores:
    """Of a cohort, and of each patient. The rest is over all points together, where the `Rules` allow it."""

    summary: Summary
    patients: dict[str, dict[str, float]]
    calibration: list[responsiveness.CalibrationBin] | None = None
    pooled: Pooled | None = None
    bland_altman: BlandAltman | None = None
    confusion: list[list[int]] | None = None
    states: dict[str, dict[str, float]] | None = None
    classes: ClassScores | None = None
    agreement: Agreement | None = None
    repeats: dict[str, Spread] | None = None  # by the key of each score


def scores_by_repeat(points: pd.DataFrame, rules: Rules) -> dict[str, pd.DataFrame]:
    """Give each patient a table with a row for each repeat. Their recordings are scored together."""
    if rules.direction:
        points = points.assign(index=SIGNS[rules.direction] * points["index"])
    return {
        str(patient): pd.DataFrame(
            [_scores(run, rules) | _transition_scores(run, rules) for _, run in own.groupby("repeat")]
        )
        for patient, own in points.groupby("patient", sort=False)
    }


def patient_scores(points: pd.DataFrame, rules: Rules) -> dict[str, dict[str, float]]:
    """Score each patient, as the mean over the repeats of a cross-validation."""
    return averaged(scores_by_repeat(points, rules))


def averaged(by_repeat: Mapping[str, pd.DataFrame]) -> dict[str, dict[str, float]]:
    """Take each patient's means over the rows of `scores_by_repeat`."""
    return {
        patient: {str(key): mean for key, mean in own.mean().items() if key not in _PARTS or math.isfinite(mean)}
        for patient, own in by_repeat.items()
    }


def repeat_table(by_repeat: Mapping[str, pd.DataFrame], key: str) -> pd.DataFrame:
    """Gather one score of `scores_by_repeat`, with a row for each repeat and a column for each patient."""
    return pd.DataFrame({patient: own[key] for patient, own in by_repeat.items() if key in own})


def _transition_scores(points: pd.DataFrame, rules: Rules) -> dict[str, float]:
    if rules.is_binary or rules.transition_min is None:
        return {}
    rises = False if rules.has_states else rules.rises_with_depth
    time_s, reference, index = (points[key].to_numpy(float) for key in ("time_s", "reference", "index"))
    induction, emergence = np.zeros((2, len(points)), dtype=bool)
    for rows in points.groupby("recording").indices.values():
        induction[rows], emergence[rows] = transitions(time_s[rows], reference[rows], rules.transition_min, rises)
    parts = {"pk_induction": induction, "pk_emergence": emergence, "pk_transitions": induction | emergence}
    return {key: prediction_probability(index[rows], reference[rows]) for key, rows in parts.items()}


def _scores(points: pd.DataFrame, rules: Rules) -> dict[str, float]:
    scored = points[points["index"].notna()]
    index, reference = scored["index"].to_numpy(float), scored["reference"].to_numpy(float)
    scores = agreement(index, reference)
    if not rules.gives_values:
        scores = {key: scores[key] for key in ("pk", "pk_se")}
    # With two levels, Pk is the area under the ROC curve.
    scores |= {"auroc": scores["pk"]} if rules.is_binary else {}
    scores |= {} if rules.gives_probability else {"rho": rank_correlation(index, reference)}
    scores |= {"coverage": float(points["fresh"].mean()), "points": len(scored), "references": len(points)}
    if rules.gives_probability:
        scores |= responsiveness.probability_scores(scored)
        scores |= responsiveness.delay_scores(points) if "delay_s" in points else {}
    if "last_known" in scored and rules.gives_probability:
        scores["last_known_brier"] = float(((scored["last_known"] - scored["reference"]) ** 2).mean())
    if not rules.gives_values:
        return scores
    for column, key in _OF_FORECASTS.items():
        if column in scored:
            scores[key] = float((scored[column] - scored["reference"]).abs().mean())
    if rules.has_states:
        scores["accuracy"] = (
            float(np.mean(states.state_of(index) == states.state_of(reference))) if len(index) else math.nan
        )
    scores |= patient_class_scores(scored) if has_classes(scored) else {}
    if "vote" in scored and len(index):
        scores["vote_accuracy"] = float(
            np.mean(states.state_of(scored["vote"].to_numpy()) == states.state_of(reference))
        )
    if "lower" in scored and scored["lower"].notna().any():
        scores["interval_coverage"] = float(scored["reference"].between(scored["lower"], scored["upper"]).mean())
        scores["interval_width"] = float((scored["upper"] - scored["lower"]).mean())
    return scores


def summarise(patients: dict[str, dict[str, float]], by_repeat: Mapping[str, pd.DataFrame] | None = None) -> Summary:
    """Take the mean of each score. With the scores `by_repeat`, its interval counts the seed too."""
    table = pd.DataFrame(patients).T
    summary = {}
    for key in (*_MEANS, *_POOLED):
        if key in table:
            weights = table[_POOLED[key]] if key in _POOLED else None
            of_seed = seed_variances(repeat_table(by_repeat, key)) if by_repeat else []
            summary[key] = mean_with_interval(table[key], weights, _limits(key), of_seed)
    return summary


def _spreads(by_repeat: Mapping[str, pd.DataFrame]) -> dict[str, Spread]:
    tables = [
        summarise({patient: own.iloc[repeat].to_dict() for patient, own in by_repeat.items() if repeat < len(own)})
        for repeat in range(max(map(len, by_repeat.values())))
    ]
    means = {key: [summary[key].mean for summary in tables] for key in tables[0]}
    return {key: Spread(own, float(np.std(own, ddof=1))) for key, own in means.items()}


def _limits(key: str) -> tuple[float, float]:
    if key in ("bias", "loss_delay_s", "return_delay_s"):
        return -math.inf, math.inf
    if key in ("r", "rho"):
        return -1, 1
    is_error = key.endswith(("mae", "rmse", "class_brier", "width"))
    return 0, math.inf if is_error else 1  # the rest are shares and chances


def constant_summary(points: pd.DataFrame, rules: Rules) -> Summary:
    """The scores of an index that is always the other patients' mean reference. Empty if there is one patient."""
    points = points.loc[points["repeat"] == 0, ["patient", "recording", "repeat", "time_s", "reference", "index"]]
    own = points.groupby("patient")["reference"]
    if own.ngroups < 2:
        return {}
    index = (points["reference"].sum() - own.transform("sum")) / (len(points) - own.transform("size"))
    constant = points.assign(index=index.where(points["index"].notna()), fresh=1)  # on the same points
    return summarise(patient_scores(constant, rules))


def score_points(points: pd.DataFrame, rules: Rules, by_repeat: Mapping[str, pd.DataFrame] | None = None) -> Scores:
    """Score a cohort. A caller who has the `scores_by_repeat` of these points passes them on."""
    if by_repeat is None:
        by_repeat = scores_by_repeat(points, rules)
    patients = averaged(by_repeat)
    given = points["index"].notna().to_numpy()
    index, reference = points["index"].to_numpy(float)[given], points["reference"].to_numpy(float)[given]
    if points["repeat"].nunique() > 1:
        scores = Scores(summarise(patients, by_repeat), patients, repeats=_spreads(by_repeat))
    else:
        scores = Scores(summarise(patients), patients)
    if rules.gives_probability:
        bins, scores.summary["calibration_error"] = responsiveness.calibration_of(points)
        return replace(scores, calibration=bins)
    if not (rules.gives_values and len(index)):
        return scores
    errors = np.abs(index - reference)
    pooled = Pooled(float(errors.mean()), correlation(index, reference))
    scores = replace(scores, pooled=pooled)
    # A value that bridges a blank is the scoring's, and no reading of the index.
    if len(fresh := points[given & (points["fresh"] == 1)]):
        agreed = agreement_of(fresh)
        limits = BlandAltman(agreed.bias.mean, agreed.lower.mean, agreed.upper.mean)
        scores = replace(scores, agreement=agreed, bland_altman=limits)
    if not rules.has_states:
        return scores
    if has_classes(points):
        classes, scores.summary["class_calibration_error"] = class_scores(points[given])
        scores = replace(scores, classes=classes)
    counts = states.confusion(index, reference)
    by_state = states.sensitivity_and_specificity(counts)
    for place, state in enumerate(states.STATES):
        inside = states.state_of(reference) == place
        by_state[state]["mae"] = float(errors[inside].mean()) if inside.any() else math.nan
    return replace(scores, confusion=counts.tolist(), states=by_state)
