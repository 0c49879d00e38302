"""Results as tables in a terminal."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table

from doa_dl.report.formatting import (
    AGREEMENT,
    BEFORE,
    CONSTANT,
    SCORES,
    as_override,
    compared,
    counted,
    interval,
    key_scores,
    number,
    p_value,
    ranked_note,
    shared_score,
    shown,
)

if TYPE_CHECKING:  # with SciPy's statistics, which a plain table does not need
    from doa_dl.metrics.summary import Scores, Summary
    from doa_dl.report.results import Comparison, Results

_ON_THE_PAGE = ("rmse", "rho", "calibration_error", "transitions_missed")  # a terminal has no room for them


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(*headings, box=box.SIMPLE_HEAD, pad_edge=False)
    for column in table.columns:
        column.overflow = "fold"
    for row in rows:
        table.add_row(*row)
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 250
    console.print(table)


def _print_scores(scores: "Scores", before: "Summary | None") -> None:
    if before and (main := key_scores(scores.summary)[0]) in before:
        title, style = SCORES[main]
        now, earlier = number(scores.summary[main].mean, style), number(before[main].mean, style)
        print(f"The {title} is {now}, against {earlier} {BEFORE}.")
    further = {
        BEFORE: {key: score.mean for key, score in (before or {}).items()},
        "SD between repeats": {key: spread.sd for key, spread in (scores.repeats or {}).items()},
    }
    further = {heading: values for heading, values in further.items() if values}
    rows = []
    for key in shown(scores.summary):
        (title, style), score = SCORES[key], scores.summary[key]
        beside = [number(values.get(key), style) for values in further.values()]
        rows.append([title, number(score.mean, style), interval(vars(score), style), *beside])
    for key, (title, style) in AGREEMENT.items() if scores.agreement else ():
        score = getattr(scores.agreement, key)
        rows.append([title, number(score.mean, style), interval(vars(score), style)])
    print_table(("score", "value", "95% interval", *further), rows)


def print_run(results: "Results") -> None:
    cohort, summary = results.cohort, results.summary
    against = "" if results.pretraining_losses else f" against {results.label.title}"
    print(f"{results.name}{against}: {results.protocol}, {counted(cohort.patients, 'patient')} ({cohort.name})")
    if results.scores:
        _print_scores(results.scores, results.before_fine_tuning)
    if results.worst_emergence:
        print(results.worst_emergence.sentence())
    if sites := {name: site for name, site in (results.sites or {}).items() if site.summary}:
        styles = {"bias": ("bias", "+.2f")} | SCORES
        keys = shown(summary, among=("bias", "mae", "r", "pk", "auroc", "brier", "coverage"))
        by_site = [
            [name, str(len(site.patients)), *(number(site.summary[key].mean, styles[key][1]) for key in keys)]
            for name, site in sites.items()
        ]
        print_table(("site", "patients", *(styles[key][0] for key in keys)), by_site)
    if monitors := results.monitors:
        rows = [
            (name, number(own.summary["pk"].mean, ".3f"), p_value(own.wilcoxon_p)) for name, own in monitors.items()
        ]
        print_table(("recorded index", "Pk", "p against the model"), rows)
    if features := results.headline_features:
        rows = [(name, number(own.pk.mean, ".3f"), p_value(own.t_test_p)) for name, own in features.items()]
        print_table(("single feature", "Pk", "p against the model"), rows)
    if results.search_grid:
        final = " ".join(f"{key}={as_override(value)}" for key, value in results.search_grid.final.chosen.items())
        print(f"The search chose {final} for the final model. The report has each fold's choice.")
    if results.direction and results.index:
        print(ranked_note(f"The index ({results.index.title})", results.direction, results.label.title))
    for caution in results.cautions:
        print(caution)


def print_comparison(comparison: "Comparison") -> None:
    methods, title = comparison.summaries | comparison.monitors, comparison.label["title"]
    summaries = methods | ({CONSTANT: comparison.constant} if comparison.constant else {})
    keys, first = [key for key in compared(methods) if key not in _ON_THE_PAGE], next(iter(summaries))
    tested = shared_score(methods.values())
    tests = comparison.tests + comparison.monitor_tests
    against = {test["second"]: test for test in tests if (test["first"], test["score"]) == (first, tested)}
    rows = [
        [
            name,
            *(
                f"{number(summary[key]['mean'], SCORES[key][1])} ({interval(summary[key], SCORES[key][1])})"
                if key in summary
                else "–"
                for key in keys
            ),
            p_value(against[name]["t_test_holm_p"]) if name in against else "",
        ]
        for name, summary in summaries.items()
    ]
    print(comparison.answer)
    print(f"Against {title}, on {counted(len(comparison.patients), 'patient')}, with 95% intervals")
    print_table(("run", *(SCORES[key][0] for key in keys), "p"), rows)
    if against:
        print(f"p: {SCORES[tested][0]} against {first}, by the paired t-test over patients with Holm's correction.")
    for name, direction in comparison.directions.items():
        print(ranked_note(name, direction, title))
    for caution in comparison.cautions:
        print(caution)
