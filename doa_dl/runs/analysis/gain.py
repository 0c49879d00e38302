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
from doa_dl.metrics.summary import patient_scores, summarise
from doa_dl.models.base import IndexModel
from doa_dl.models.gradient import GradientModel
from doa_dl.models.trained import TrainedModel
from doa_dl.report.formatting import SCORES, interval, number, shared_score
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
        for fold in tested_in if results.split == "leaky_epochs" else tested_in[:1]:  # else all have the same points
            tables.append(pair_with_reference(method, case, predicted, results.scoring, fold, not direction).points)
    before = patient_scores(concatenate_points(tables), replace(results.rules, direction=direction))
    results.before_fine_tuning = summarise(before)

    key = shared_score([results.summary, results.before_fine_tuning])
    change = pd.DataFrame(results.scores.patients).loc[key] - pd.DataFrame(before).loc[key]
    worse = change > 0 if key == "mae" else change < 0
    estimate = mean_with_interval(change)
    if estimate.mean > 0 if key == "mae" else estimate.mean < 0:
        title, style = SCORES[key]
        earlier, now = (number(own[key].mean, style) for own in (results.before_fine_tuning, results.summary))
        reach = f" (95% interval of the change: {interval(vars(estimate), '+.3f')})" * (estimate.patients > 2)
        results.cautions.insert(
            0,
            f"Fine-tuning did harm: the {title} went from {earlier} to {now}{reach}, and {worse.sum()} of "
            f"{estimate.patients} patients got worse. Keep the starting model, add patients, or raise init_share.",
        )
