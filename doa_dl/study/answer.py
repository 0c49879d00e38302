"""A study's answer in words, and the cautions that go with it."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from doa_dl.labels.base import LabelDescription
from doa_dl.metrics.differences import ALPHA, difference_of_means
from doa_dl.metrics.significance import holm
from doa_dl.report.formatting import counted, interval, is_known, number, p_value
from doa_dl.study.design import Design
from doa_dl.study.span import Span
from doa_dl.study.tables import Tables

Row = Mapping[str, Any]
_MOST_NAMED = 10
_MOST_BLANK_APART = 0.2


def answers(tables: Tables, design: Design, span: Span, label: LabelDescription) -> list[str]:
    """Say what the mean index shows: a paragraph for each pair of groups, whose first sentence is the answer."""
    if tables.comparisons is None:
        means = tables.patients["mean_index"].dropna()
        patients = counted(len(means), "patient")
        return [f"In {patients}, {span.description}, the median of the mean index was {number(means.median())}."]
    rows = tables.comparisons.query("measure == 'mean_index'").to_dict("records")
    if design.is_number:
        return [_of_slope(rows[0], design, span, label)]
    corrected = holm([row["p"] for row in rows])
    n_tested = sum(map(is_known, corrected))
    return [
        _of_pair(row, p, n_tested, design, span, label) + _of_complete_pairs(row, tables.patients["mean_index"], design)
        for row, p in zip(rows, corrected, strict=True)
    ]


def _of_complete_pairs(row: Row, means: pd.Series, design: Design) -> str:
    """One patient who is in one group alone can outweigh all who are in both."""
    if row["design"] != "partly paired" or design.adjust:
        return ""
    first, second = means[row["first"]].dropna().align(means[row["second"]].dropna(), join="inner")
    effect = difference_of_means(first, second)
    if not is_known(effect.low):
        return ""
    return f" In those patients alone, the difference was {number(effect.estimate, '+.3g')}{_evidence(vars(effect))}"


def _setting(design: Design, span: Span) -> str:
    return span.description + (f", adjusted for {' and '.join(design.adjust)}" if design.adjust else "")


def _is_deeper(change: float, label: LabelDescription) -> bool | None:
    """Whether this change in the index is towards depth. None if the label does not say."""
    rises_with_depth = False if label.has_states else label.rises_with_depth
    return None if rises_with_depth is None else (change > 0) == rises_with_depth


def _evidence(row: Row) -> str:
    if not is_known(row["low"]):
        return f". There is no interval, since {row['note']}."
    p = p_value(row["p"])
    return f" (95% interval {interval(row, '.3g')}; p {p if p.startswith('<') else '= ' + p})."


def _of_pair(row: Row, holm_p: float, n_pairs: int, design: Design, span: Span, label: LabelDescription) -> str:
    first, second = (f"{row[side]} ({counted(row[f'{side}_patients'], 'patient')})" for side in ("first", "second"))
    setting = _setting(design, span)
    is_deeper = _is_deeper(row["difference"], label)
    if not is_known(row["difference"]):
        answer = f"The groups {first} and {second} could not be compared, {setting}."
    elif not is_known(row["low"]):
        answer = f"There is no clear difference between {first} and {second}, {setting}, and none could be shown."
    elif holm_p >= ALPHA:
        answer = f"There is no clear difference in depth between {first} and {second}, {setting}."
    elif is_deeper is None:
        higher, lower = (first, second) if row["difference"] > 0 else (second, first)
        answer = f"The group {higher} had a higher index than {lower}, {setting}."
    else:
        deeper, lighter = (first, second) if is_deeper else (second, first)
        answer = f"The group {deeper} was deeper than {lighter}, {setting}."
    if not is_known(row["difference"]):
        return answer + _evidence(row).removeprefix(".")
    answer += f" The mean index of {row['first']} less that of {row['second']} was {number(row['difference'], '+.3g')}"
    answer += _evidence(row)
    if row["pairs"]:
        answer += f" Both groups hold {row['pairs']} of these patients, and the test allows for that."
    if n_pairs > 1 and is_known(holm_p):
        answer += f" Corrected for {n_pairs} pairs of groups, p is {p_value(holm_p)}."
    return answer


def _of_slope(row: Row, design: Design, span: Span, label: LabelDescription) -> str:
    setting = f"in {counted(row['patients'], 'patient')}, {_setting(design, span)}"
    is_deeper = _is_deeper(row["slope"], label)
    if not is_known(row["slope"]):
        answer = f"No change in depth with {design.by} could be estimated, {setting}."
    elif not row["p"] < ALPHA:
        answer = f"There is no clear change in depth with {design.by}, {setting}."
    elif is_deeper is None:
        answer = f"The index {'rose' if row['slope'] > 0 else 'fell'} with {design.by}, {setting}."
    else:
        answer = f"Anaesthesia was {'deeper' if is_deeper else 'lighter'} with greater {design.by}, {setting}."
    if not is_known(row["slope"]):
        return answer + _evidence(row).removeprefix(".")
    return f"{answer} The mean index changed by {number(row['slope'], '+.3g')} for each unit of it{_evidence(row)}"


def cautions(cases: pd.DataFrame, groups: Sequence[str], trained_on: Sequence[str], design: Design) -> list[str]:
    """List what could make the answer mislead.

    Args:
        cases: `cases.csv`.
        groups: Of each of its rows, or empty for one that is not compared.
        trained_on: The patients whom the model was trained on.
        design: Of the study.
    """
    found = [_of_amplifiers(cases, groups, design)] if design.by else []
    found += _of_blanks(cases, groups, design)
    if trained_on:
        found.append(
            f"The model was trained on {counted(len(trained_on), 'patient')} of this study ({_some(trained_on)}), "
            "so its index is no independent measure of them."
        )
    cut = list(cases.loc[cases["cut_s"] > 1, "patient"].unique())
    if cut:
        found.append(
            f"The span of {counted(len(cut), 'patient')} ({_some(cut)}) runs off the EEG and is cut, "
            "so their minutes are of a shorter time."
        )
    astray = list(cases.loc[cases["events_outside"] > 0, "patient"].unique())
    if astray:
        found.append(
            f"Events lie outside the EEG: {cases['events_outside'].sum()} in all, "
            f"of {counted(len(astray), 'patient')} ({_some(astray)})."
        )
    return list(filter(None, found))


def _of_blanks(cases: pd.DataFrame, groups: Sequence[str], design: Design) -> list[str]:
    """A model is not blank at random, so the index that is left may not stand for the span."""
    keys = [pd.Series(groups, cases.index), cases["patient"]]
    minutes = cases[["usable_minutes", "blank_minutes"]].groupby(keys).sum()
    shares = minutes["blank_minutes"] / minutes.sum(axis=1)
    found = []
    if mostly := list(shares[shares.between(0.5, 1, inclusive="neither")].index.unique(1)):
        found.append(
            f"The index is blank for most of the span of {counted(len(mostly), 'patient')} ({_some(mostly)}), "
            "whose mean index counts in full all the same."
        )
    by_group = shares.groupby(level=0).mean().drop("", errors="ignore")
    if not design.is_number and by_group.max() - by_group.min() > _MOST_BLANK_APART:
        listed = "; ".join(f"{group}: {share:.0%}" for group, share in by_group.items())
        found.append(f"The groups differ in blank time ({listed}), which can by itself move their mean index.")
    return found


def _of_amplifiers(cases: pd.DataFrame, groups: Sequence[str], design: Design) -> str:
    """Another rate is another device too, whatever is stated."""
    devices = cases["amplifier"] + " at " + cases["sfreq_hz"].round().map("{:g} Hz".format)
    in_group = pd.Series(groups, cases.index)
    counts = pd.crosstab(in_group[in_group != ""], devices[in_group != ""])
    shares = counts.div(counts.sum(axis=1), axis=0)
    if counts.shape[1] < 2 or (not design.is_number and (shares.max() - shares.min()).max() < 0.1):
        return ""
    consequence = "which can by itself move the spectrum and the index"
    if design.is_number:
        return f"The recordings differ in amplifier ({', '.join(counts)}), {consequence}."
    listed = [
        f"{group}: {', '.join(f'{count} {device}' for device, count in row.items() if count)}"
        for group, row in counts.iterrows()
    ]
    return f"The groups differ in amplifier ({'; '.join(listed)}), {consequence}."


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:_MOST_NAMED]) + (", and others" if len(names) > _MOST_NAMED else "")
