"""What fine-tuning gained: the scores of the model that it started from, on the same points."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from doa_dl.data.cases import Case
from doa_dl.data.folds import Fold
from doa_dl.data.points import BuiltMethod, concatenate_points, pair_with_reference
from doa_dl.labels.base import build_label
from doa_dl.metrics.rules import direction_between
from doa_dl.metrics.significance import mean_with_interval
from doa_dl.metrics.summary import Scores, Summary, patient_scores, summarise
from doa_dl.models.base import IndexModel
from doa_dl.models.gradient import GradientModel
from doa_dl.models.trained import TrainedModel
from doa_dl.report.formatting import SCORES, interval, is_known, number, shared_score
from doa_dl.report.results import Results


def score_start(
    results: Results, init_from: str, method: BuiltMethod, cases: Sequence[Case], folds: Sequence[Fold]
) -> None:
    """Add `before_fine_tuning` to `results`, and a caution if the model is now worse.

    A model that learnt another label is scored by ranks. One that learnt none has no scores.
    """
    network = IndexModel.load_from_checkpoint(init_from)
    if not (results.scores and isinstance(network, GradientModel) and network.stage.supervised):
        return
    learnt, direction = build_label(network.stored_method.label), None
    if (learnt.title, learnt.unit) != (method.label.title, method.label.unit):
        direction = direction_between(learnt.rises_with_depth, method.label.rises_with_depth)
        if direction is None:
            return

    start, tables = TrainedModel(network), []
    for case in cases:
        predicted = start.read(case.cached.series())[["time_s", "index"]]
        tested_in = [fold for fold in folds if case.patient in fold.test]
        if results.split != "leaky_epochs":
            tested_in = tested_in[:1]  # every repeat has the same points
        for fold in tested_in:
            tables.append(pair_with_reference(method, case, predicted, results.scoring, fold, not direction).points)
    before = patient_scores(concatenate_points(tables), replace(results.rules, direction=direction))
    results.before_fine_tuning = summarise(before)
    if caution := _caution_of_harm(results.scores, before, results.before_fine_tuning):
        results.cautions.insert(0, caution)


def _caution_of_harm(tuned: Scores, before: dict[str, dict[str, float]], summary_before: Summary) -> str | None:
    """Say so if the main score is worse than it was. `before` has each patient's scores under the starting model."""
    key = shared_score([tuned.summary, summary_before])
    change = pd.DataFrame(tuned.patients).loc[key] - pd.DataFrame(before).loc[key]
    harm = change if key == "mae" else -change
    if not harm.mean() > 0:
        return None
    title, style = SCORES[key]
    course = f"from {number(summary_before[key].mean, style)} to {number(tuned.summary[key].mean, style)}"
    estimate = mean_with_interval(change)
    if is_known(estimate.low):
        course += f" (95% interval of the change: {interval(vars(estimate), '+.3f')})"
    return (
        f"Fine-tuning did harm: the {title} went {course}, and {(harm > 0).sum()} of {estimate.patients} patients got "
        "worse. Keep the starting model, add patients, or raise init_share."
    )
