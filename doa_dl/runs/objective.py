"""The one score by which a sweep or a search chooses."""

from doa_dl.errors import require
from doa_dl.labels.base import build_label
from doa_dl.metrics.rules import Rules
from doa_dl.settings.method import Method

LOWER_IS_BETTER = ("mae", "rmse", "brier", "class_brier")


def objective_key(metric: str, rules: Rules) -> str:
    """For a probability, `mae` stands for `brier`."""
    return "brier" if metric == "mae" and rules.is_binary else metric


def require_scored(setting: str, metric: str, method: Method) -> None:
    """Refuse a `metric` that a run of this method never gets."""
    label = build_label(method.label)
    rules = Rules(label.has_states, is_binary=label.is_binary)
    offered = ["pk", "coverage", *(["auroc", "brier"] if rules.is_binary else ["mae", "rmse", "r", "rho"])]
    offered += ["accuracy"] * rules.has_states + ["class_accuracy", "class_brier"] * bool(method.states)
    require(
        objective_key(metric, rules) in offered,
        f"{setting} is {metric}, and this run is scored by {', '.join(offered)}",
    )
