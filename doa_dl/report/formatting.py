"""How scores are written, on a page and in a terminal alike."""

import json
import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any

# Title, and format.
SCORES = {
    "mae": ("MAE", ".3g"),
    "last_known_mae": ("MAE of the last known label", ".3g"),
    "early_mae": ("MAE of the early index", ".3g"),
    "rmse": ("RMSE", ".3g"),
    "r": ("r", ".3f"),
    "pk": ("Pk", ".3f"),
    "auroc": ("AUROC", ".3f"),
    "sensitivity": ("sensitivity", ".1%"),
    "specificity": ("specificity", ".1%"),
    "brier": ("Brier score", ".3f"),
    "last_known_brier": ("Brier score of the last known label", ".3f"),
    "calibration_error": ("calibration error", ".3f"),
    "loss_delay_s": ("delay at the loss (s)", ".0f"),
    "return_delay_s": ("delay at the return (s)", ".0f"),
    "transitions_missed": ("transitions missed", ".0%"),
    "rho": ("rank correlation", ".3f"),
    "pk_induction": ("Pk over induction", ".3f"),
    "pk_emergence": ("Pk over emergence", ".3f"),
    "pk_transitions": ("Pk over the transitions", ".3f"),
    "accuracy": ("four-state accuracy", ".1%"),
    "vote_accuracy": ("accuracy of the vote", ".1%"),
    "class_accuracy": ("accuracy of the classes", ".1%"),
    "class_brier": ("Brier score of the classes", ".3f"),
    "class_calibration_error": ("calibration error of the classes", ".3f"),
    "coverage": ("coverage", ".1%"),
    "interval_coverage": ("inside the 90% interval", ".1%"),
    "interval_width": ("width of that interval", ".3g"),
}
AGREEMENT = {
    "concordance": ("Lin's concordance", ".3f"),
    "bias": ("bias", ".3g"),
    "lower": ("lower limit of agreement", ".3g"),
    "upper": ("upper limit of agreement", ".3g"),
}
BEFORE = "before fine-tuning"
CONSTANT = "a constant (the other patients' mean)"
_DETAILS = (
    "early_mae",
    "pk_induction",
    "pk_emergence",
    "vote_accuracy",
    "class_calibration_error",
    "interval_coverage",
    "interval_width",
)


def shown(*summaries: Mapping[str, Any], among: Iterable[str] = SCORES) -> list[str]:
    """The scores that any of the summaries has. Pk is left out beside the AUROC, which is the same number."""
    present = {key for summary in summaries for key in summary}
    return [key for key in among if key in present and not (key == "pk" and "auroc" in present)]


def key_scores(summary: Mapping[str, Any]) -> list[str]:
    """The few that matter for its label. The first is the one that answers, and patients are ranked by it."""
    if "auroc" in summary:
        return shown(summary, among=("auroc", "sensitivity", "specificity", "brier", "coverage"))
    by_error = ("mae", "pk", "accuracy", "coverage") if "accuracy" in summary else ()
    return shown(summary, among=by_error or ("pk", "pk_transitions", "mae", "coverage"))


def shared_score(summaries: Collection[Mapping[str, Any]]) -> str:
    """Return the score that answers a comparison of these."""
    return next(key for key in ("mae", "auroc", "pk") if all(key in own for own in summaries))


def worst_first(patients: Mapping[str, Mapping[str, float]], key: str) -> list[str]:
    """One who has no score comes before all."""
    sign = -1 if key == "mae" else 1
    return sorted(
        patients, key=lambda name: sign * score if is_known(score := patients[name].get(key, math.nan)) else -math.inf
    )


def compared(summaries: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """The columns of a comparison."""
    return shown(*summaries.values(), among=[key for key in SCORES if key not in _DETAILS])


def ranked_note(name: str, direction: str, label_title: str) -> str:
    """What is said of an index of another kind than its label."""
    return (
        f"{name} is another quantity than {label_title}, so it is scored by ranks alone. It was stated beforehand "
        f"to {'rise' if direction == 'same' else 'fall'} as that rises."
    )


def as_override(value: object) -> str:
    """A setting's value as it would be typed."""
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))


def counted(count: float, noun: str) -> str:
    return f"{count:.10g} {noun}{'' if count == 1 else 's'}"


def is_known(value: float | None) -> bool:
    return value is not None and math.isfinite(value)


def number(value: float | None, style: str = ".3g") -> str:
    if not is_known(value):
        return "–"
    return format(value, "#.3g").rstrip(".") if style == ".3g" else format(value, style)


def interval(score: Mapping[str, float], style: str) -> str:
    return f"{number(score['low'], style)} to {number(score['high'], style)}" if math.isfinite(score["low"]) else "–"


def p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else number(value, ".3f")
