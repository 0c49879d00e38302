"""The differences between runs: their intervals and tests, and the sentence that sums them up."""

import math
from collections.abc import Collection, Iterable, Mapping

import pandas as pd

from doa_dl.metrics.differences import ALPHA
from doa_dl.metrics.significance import holm, mean_with_interval, paired_tests, seed_variances
from doa_dl.metrics.summary import repeat_table
from doa_dl.plain import Plain
from doa_dl.report.formatting import SCORES, counted, interval, is_known, number, p_value, shared_score
from doa_dl.report.results import Comparison

_LOWER_IS_BETTER = ("mae", "brier", "loss_delay_s", "return_delay_s")
_MOST_UNSCORED = 0.1  # of the points, beyond those that every method leaves out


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
        row |= {"low": estimate.low, "high": estimate.high, "counts_seed": bool(of_seeds)}
        has_both = one.notna() & other.notna()
        means = {"first_mean": float(one[has_both].mean()), "second_mean": float(other[has_both].mean())}
        rows.append(row | means | {"patients": estimate.patients})

    for test in ("t_test_p", "wilcoxon_p"):
        for row, corrected in zip(rows, holm([row[test] for row in rows]), strict=True):
            row[test.replace("_p", "_holm_p")] = corrected
    for row in rows:
        leader = row["first"] if (row["difference"] < 0) == (key in _LOWER_IS_BETTER) else row["second"]
        row["better"] = leader if row["t_test_holm_p"] < ALPHA and math.isfinite(row["low"]) else ""
    return rows


def unscored_shares(points: Mapping[str, pd.DataFrame]) -> dict[str, float]:
    """Return the share of the points that lie before a method's first index, where that is far more than another's."""
    shares = {name: float(own["index"].isna().mean()) for name, own in points.items()}
    return {name: share for name, share in shares.items() if share > min(shares.values()) + _MOST_UNSCORED}


def answer_of(comparison: Comparison, seeded: Collection[str], late: Collection[str], simulated: bool) -> str:
    """Say which method scores best, and whether it is shown to be better than the next.

    Args:
        comparison: With its tests.
        seeded: The runs that were fitted.
        late: The methods that have `unscored_shares`.
        simulated: Whether the patients are.
    """
    methods = comparison.summaries | (comparison.monitors if len(comparison.summaries) == 1 else {})
    key = shared_score(methods.values())
    title, style = SCORES[key]
    means = {name: own[key]["mean"] for name, own in methods.items() if is_known(own[key]["mean"])}
    ranked = sorted(means, key=means.__getitem__, reverse=key not in _LOWER_IS_BETTER)
    patient = "simulated patient" if simulated else "patient"
    if not ranked:
        return f"No run has an index and a reference that give the {title}."
    tests = comparison.tests + comparison.monitor_tests
    against = [test for name in ranked[1:] for test in tests if _is_of(test, key, ranked[0], name)]
    if not against:
        patients = counted(methods[ranked[0]][key]["patients"], patient)
        return f"On {patients}, the {title} of {ranked[0]} is {number(means[ranked[0]], style)}."

    test = against[0] if against[0]["first"] == ranked[0] else _reversed(against[0])
    best, rival = test["first"], test["second"]
    caveat = ""
    if silent := [name for name in (best, rival) if name in late]:
        verdict, caveat = "cannot be compared fairly with", f", since {silent[0]} is not scored on much of the time"
    elif test["better"] != best:
        verdict = "is not shown to differ from"
    elif not test["counts_seed"] and {best, rival} & set(seeded):
        verdict = "scores better in this one fit than"
        caveat = ", but the seed alone can explain that, if a method has anything random in it"
    else:
        verdict = "is better than"
    subject = f"{best} scores best, and {verdict} the next, {rival}" if len(ranked) > 2 else f"{best} {verdict} {rival}"
    scores = f"{title} {number(test['first_mean'], style)} against {number(test['second_mean'], style)}"
    return f"On {counted(test['patients'], patient)}, {subject}: {scores}{_evidence(test)}{caveat}."


def _reversed(test: Plain) -> Plain:
    names = {"first": test["second"], "second": test["first"]}
    means = {"first_mean": test["second_mean"], "second_mean": test["first_mean"]}
    return test | names | means | {"difference": -test["difference"], "low": -test["high"], "high": -test["low"]}


def _evidence(test: Plain) -> str:
    if not (math.isfinite(test["low"]) and math.isfinite(test["t_test_p"])):
        return ""
    p = f"p {p_value(test['t_test_p'])}"
    if p_value(test["t_test_holm_p"]) != p_value(test["t_test_p"]):
        p += f", or {p_value(test['t_test_holm_p'])} corrected for all pairs"
    return f" (difference {test['difference']:+.3f}, 95% interval {interval(test, '+.3f')}, {p})"


def _is_of(test: Plain, key: str, *names: str) -> bool:
    return test["score"] == key and {test["first"], test["second"]} == set(names)
