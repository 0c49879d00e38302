"""The differences between runs: their intervals and tests, and the sentence that sums them up."""

import math
from collections.abc import Collection, Iterable, Mapping

import pandas as pd

from doa_dl.metrics.significance import holm, mean_with_interval, paired_tests, seed_variances
from doa_dl.metrics.summary import repeat_table
from doa_dl.plain import Plain
from doa_dl.report.formatting import SCORES, counted, interval, is_known, number, p_value, shared_score
from doa_dl.report.results import Comparison

_LOWER_IS_BETTER = ("mae", "brier", "loss_delay_s", "return_delay_s")
_LEVEL = 0.05


def differences_of(
    by_repeat: Mapping[str, Mapping[str, pd.DataFrame]],
    pairs: Iterable[tuple[str, str]],
    seeded: Collection[str],
    key: str,
) -> list[Plain]:
    """Test one score in the `pairs` of runs that both have it.

    Args:
        by_repeat: Each run's `scores_by_repeat`.
        pairs: Of names.
        seeded: The runs that were fitted, and would come out otherwise with another seed.
        key: Of the score.
    """
    tables = {name: repeat_table(own, key) for name, own in by_repeat.items()}
    rows: list[Plain] = []
    for first, second in pairs:
        if tables[first].empty or tables[second].empty:
            continue
        of_seeds = seed_variances(*(tables[name] for name in (first, second) if name in seeded))
        one, other = tables[first].mean().align(tables[second].mean())
        estimate = mean_with_interval(one - other, further=of_seeds)
        row = {"score": key, "first": first, "second": second, **vars(paired_tests(one, other, of_seeds))}
        rows.append(row | {"low": estimate.low, "high": estimate.high, "counts_seed": bool(of_seeds)})

    for test in ("t_test_p", "wilcoxon_p"):
        for row, corrected in zip(rows, holm([row[test] for row in rows]), strict=True):
            row[test.replace("_p", "_holm_p")] = corrected
    for row in rows:
        leader = row["first"] if (row["difference"] < 0) == (key in _LOWER_IS_BETTER) else row["second"]
        row["better"] = leader if row["t_test_holm_p"] < _LEVEL and math.isfinite(row["low"]) else ""
    return rows


def answer_of(comparison: Comparison, seeded: Collection[str], simulated: bool) -> str:
    """Say which method scores best, and whether it is shown to be better than the next."""
    methods = comparison.summaries | (comparison.monitors if len(comparison.summaries) == 1 else {})
    key = shared_score(methods.values())
    title, style = SCORES[key]
    means = {name: own[key]["mean"] for name, own in methods.items() if is_known(own[key]["mean"])}
    ranked = sorted(means, key=means.__getitem__, reverse=key not in _LOWER_IS_BETTER)
    opening = f"On {counted(len(comparison.patients), 'simulated ' * simulated + 'patient')},"
    if not ranked:
        return f"{opening} no run has an index and a reference that give the {title}."
    best, tests = ranked[0], comparison.tests + comparison.monitor_tests
    score = number(means[best], style)
    against = [test for name in ranked[1:] for test in tests if _is_of(test, key, best, name)]
    if not against:
        return f"{opening} the {title} of {best} is {score}."

    test = against[0]
    rival, sign = (test["second"], 1) if test["first"] == best else (test["first"], -1)
    verdict = "is better than" if test["better"] == best else "is not shown to differ from"
    rival_named = f"the next, {rival}" if len(ranked) > 2 else rival
    best_named = f"{best} scores best, and" if len(ranked) > 2 else best
    sentence = f"{opening} {best_named} {verdict} {rival_named}: {title} {score} against {number(means[rival], style)}"
    if math.isfinite(test["low"]) and math.isfinite(test["t_test_holm_p"]):
        low, high = sorted((sign * test["low"], sign * test["high"]))
        reach = interval({"low": low, "high": high}, "+.3f")
        p = p_value(test["t_test_holm_p"])
        sentence += f" (difference {sign * test['difference']:+.3f}, 95% interval {reach}, p {p})"
    if test["better"] and not test["counts_seed"] and {best, rival} & set(seeded):
        sentence = sentence.replace(verdict, "scores better in this one fit than", 1)
        return f"{sentence}, but the seed alone can explain that."
    return f"{sentence}."


def _is_of(test: Plain, key: str, *names: str) -> bool:
    return test["score"] == key and {test["first"], test["second"]} == set(names)
