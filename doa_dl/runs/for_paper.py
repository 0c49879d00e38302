"""`compare --tables`: the tables of a comparison as CSV and LaTeX, and its figures at a journal's width."""

import math
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from doa_dl.errors import warn
from doa_dl.files import files_like, remove, write_csv, write_text
from doa_dl.plain import Plain, to_plain
from doa_dl.report import journal, latex, pages
from doa_dl.report.formatting import (
    AGREEMENT,
    SCORES,
    counted,
    interval,
    number,
    p_value,
    shared_score,
    shown,
)
from doa_dl.report.results import Comparison, Results
from doa_dl.runs.analysis.costs import Cost
from doa_dl.study.naming import stems_for

_KINDS = ("pdf", "svg")
_FIGURES = ("patients", "differences", "learning_curve")
_OF_EACH = [f"{folder}/*.{kind}" for folder in ("runs", "traces") for kind in _KINDS]
_SINGLE = [f"{stem}.{kind}" for stem in ("scores", "differences") for kind in ("csv", "tex")]
_SINGLE += [f"{stem}.{kind}" for stem in _FIGURES for kind in _KINDS]
PAPER_FILES = [*_SINGLE, *_OF_EACH]
_ENDS = {"": "mean", "_low": "low", "_high": "high"}
_OF_TESTS = {"t_test_p": "p", "t_test_holm_p": "holm_p"}
_DIFFERENCES = (
    "first",
    "second",
    "score",
    "difference",
    "low",
    "high",
    "p",
    "holm_p",
    "better",
    "counts_seed",
    "patients",
)


def write_for_paper(
    folder: Path,
    comparison: Comparison,
    compared: pages.Compared,
    results: Mapping[str, Results],
    costs: Mapping[str, Cost],
) -> None:
    """Write the tables and figures. `results` and `costs` are by the name of each run."""
    for path in files_like(folder, _SINGLE):  # an earlier figure must not pass for one of these runs
        remove(path)
    methods, tests = comparison.shown()["summaries"], comparison.shown()["tests"]
    notes = [comparison.answer, "The ranges are 95% intervals over patients.", *comparison.cautions]
    rows = [
        _scores_row(name, summary, results.get(name), costs.get(name), comparison.fit_s.get(name, math.nan))
        for name, summary in methods.items()
    ]
    write_csv(folder / "scores.csv", pd.DataFrame(rows).convert_dtypes())
    write_text(folder / "scores.tex", _scores_tex(methods, rows, notes))
    differences = pd.DataFrame(tests).rename(columns=_OF_TESTS)
    write_csv(folder / "differences.csv", differences.reindex(columns=[*_DIFFERENCES, "wilcoxon_p", "wilcoxon_holm_p"]))
    write_text(folder / "differences.tex", _differences_tex(tests, notes))

    figures = pages.comparison_figures(comparison, compared)
    for name, stem in _stems(results).items():
        own = pages.score_figures(results[name], compared.points[name])
        figures |= {f"runs/{stem}_{kind}": draw for kind, draw in own.items()}
    traces = pages.overlays(comparison, compared)
    figures |= {f"traces/{stem}": traces[name] for name, stem in _stems(traces).items()}
    mark = "simulated data" * any(own.simulated for own in results.values())
    for stem, draw in figures.items():
        journal.save(partial(_at_journal_width, draw, mark), folder / stem, _KINDS)
    written = {folder / f"{stem}.{kind}" for stem in figures for kind in _KINDS}
    if others := sorted(set(files_like(folder, _OF_EACH)) - written):
        warn(
            f"{folder}: {counted(len(others), 'further figure')}, such as {others[0].name}, are not of this comparison"
        )


def _stems(named: Mapping[str, object]) -> dict[str, str]:
    return stems_for({name: name for name in named}, {}, ())


def _at_journal_width(draw: pages.Drawing, mark: str) -> Figure:
    figure = draw()
    width_in, height_in = figure.get_size_inches()
    # Text shrinks less than the figure does, and needs some of its height.
    figure.set_size_inches(journal.TWO_COLUMNS_IN, 1.15 * height_in * journal.TWO_COLUMNS_IN / width_in)
    if mark:
        figure.suptitle(mark, x=0.995, ha="right", size="small")
    return figure


def _scores_row(name: str, summary: Plain, results: Results | None, cost: Cost | None, fit_s: float) -> Plain:
    scores = results.scores if results else None
    estimates = {key: summary[key] for key in SCORES if key in summary}
    if scores and scores.agreement:
        named = {"lower": "lower_limit", "upper": "upper_limit"}
        estimates |= {named.get(key, key): to_plain(getattr(scores.agreement, key)) for key in AGREEMENT}
    row: Plain = {"name": name}
    row |= {key + suffix: own[end] for key, own in estimates.items() for suffix, end in _ENDS.items()}
    row["patients"] = summary[shared_score([summary])]["patients"]
    row["repeats"] = len(scores.repeats["coverage"].means) if scores and scores.repeats else 1
    row |= {"parameters": cost.parameters, "fit_s": fit_s, "step_ms": cost.step_ms} if cost else {}
    return row | ({"simulated": results.simulated} if results else {})


def _scores_tex(methods: Mapping[str, Plain], rows: list[Plain], notes: list[str]) -> str:
    """The few scores that answer. Each interval stands under its score."""
    keys = [*shown(*methods.values(), among=("mae", "auroc", "pk", "brier"))[:2], "coverage"]
    lines = []
    for (name, summary), row in zip(methods.items(), rows, strict=True):
        means = [number(summary[key]["mean"], SCORES[key][1]) if key in summary else "–" for key in keys]
        costs = [number(row.get("parameters"), ",.0f"), number(row.get("fit_s")), number(row.get("step_ms"))]
        ranges = [interval(summary[key], SCORES[key][1]) if key in summary else "–" for key in keys[:-1]]
        lines.append([name, *means, *costs])
        lines.append(["", *(f"({own})" if own != "–" else "" for own in ranges), "", "", "", ""])
    first = "method (simulated data)" if any(row.get("simulated") for row in rows) else "method"
    headings = [first, *(SCORES[key][0] for key in keys), "parameters", "fit (s)", "step (ms)"]
    return latex.table(headings, lines, 1, notes)


def _differences_tex(tests: list[Plain], notes: list[str]) -> str:
    lines = [
        [
            test["first"],
            test["second"],
            SCORES[test["score"]][0],
            number(test["difference"], "+.3f"),
            interval(test, "+.3f"),
            p_value(test["t_test_holm_p"]),
        ]
        for test in tests
        if test["score"] in ("mae", "pk", "auroc", "brier")
    ]
    return latex.table(["first", "second", "score", "difference", "95% interval", "p (Holm)"], lines, 3, notes)
