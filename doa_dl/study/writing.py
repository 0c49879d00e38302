"""Writing a study's tables, figures, methods and report."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pandas as pd

from doa_dl.files import write_csv, write_text
from doa_dl.labels.base import LabelDescription
from doa_dl.report import journal, study_plots
from doa_dl.report.rendering import render
from doa_dl.study import accounting
from doa_dl.study.design import Design
from doa_dl.study.methods import methods_text
from doa_dl.study.reading import IndexReader
from doa_dl.study.span import Span
from doa_dl.study.tables import Tables

REPORT = "report.html"
_TABLES = (
    "cases",
    "groups",
    "accounting",
    "episodes",
    "spectra",
    "group_spectra",
    "spectral_difference",
    "time_course",
)
_FIGURES = ("groups", "spectra", "spectral_difference", "time_course")


@dataclass(frozen=True)
class Findings:
    """What a study found, and how."""

    tables: Tables
    patients: pd.DataFrame  # as `accounting.account` gives them
    answers: list[str]
    cautions: list[str]
    list_doubts: list[str]
    problems: list[str]
    outside: list[str]  # the recordings that lie outside their patient's span
    design: Design
    span: Span
    reader: IndexReader
    label: LabelDescription
    suppression_uv: float
    has_bis_quality: bool


def possible_files(case_figures: Sequence[str]) -> list[str]:
    """List every file that a study with these figures of its cases can write."""
    figures = [*(f"figures/{name}" for name in _FIGURES), *case_figures]
    pictures = [f"{figure}.{kind}" for figure in figures for kind in journal.KINDS]
    return [*(f"{name}.csv" for name in _TABLES), "methods.md", REPORT, *pictures]


def write_study(findings: Findings, case_figures: Sequence[str], case_groups: Sequence[str], folder: Path) -> None:
    """Write all but the figures of the cases, which are there already. Those two are in the order of `cases.csv`."""
    tables = findings.tables
    has_differences = len(tables.spectral_differences) > 0
    contents = {
        "cases": tables.cases,
        "groups": tables.comparisons,
        "accounting": findings.patients,
        "episodes": tables.episodes,
        "spectra": tables.spectra,
        "group_spectra": tables.group_spectra,
        "spectral_difference": tables.spectral_differences if has_differences else None,
        "time_course": tables.time_course,
    }
    for name, table in contents.items():
        if table is not None:
            write_csv(folder / f"{name}.csv", table)

    drawings = {
        "spectra": partial(study_plots.spectra, tables.group_spectra),
        "time_course": partial(study_plots.time_course, tables.time_course, findings.span.zero, findings.label),
    }
    if has_differences:
        drawings["spectral_difference"] = partial(study_plots.spectral_difference, tables.spectral_differences)
    if tables.comparisons is not None and findings.design.is_number:
        drawings["groups"] = partial(study_plots.trends, tables.patients, str(findings.design.by))
    elif tables.comparisons is not None:
        drawings["groups"] = partial(study_plots.dots, tables.patients)
    for name, draw in drawings.items():
        journal.save(draw, folder / "figures" / name)

    write_text(folder / "methods.md", methods_text(findings))
    stems = [*(f"figures/{name}" for name in drawings), *case_figures]
    page = render(
        "study.html",
        study=findings,
        cases=tables.cases.to_dict("records"),
        case_figures=case_figures,
        case_groups=case_groups,
        n_patients=tables.cases["patient"].nunique(),
        counts=accounting.counts(findings.patients).to_dict("index"),
        left_out=findings.patients.query("reason != ''").to_dict("records"),
        comparisons=[] if tables.comparisons is None else tables.comparisons.to_dict("records"),
        sizes={stem: journal.size_of_png(folder / f"{stem}.png") for stem in stems},
        MEASURES=study_plots.MEASURES,
    )
    write_text(folder / REPORT, page)
