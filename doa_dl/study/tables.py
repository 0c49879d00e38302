"""From the summaries of the recordings to the tables of a study."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from doa_dl.preprocess.spectra import FREQUENCIES_HZ
from doa_dl.study import groups
from doa_dl.study.case import CaseSummary
from doa_dl.study.design import Design
from doa_dl.study.measures import COURSE_BIN_S
from doa_dl.study.reading import Subject

Done = Sequence[tuple[int, Subject, CaseSummary]]  # with each recording's place in the listing


@dataclass(frozen=True)
class Tables:
    """All that a study's files and figures are made of."""

    cases: pd.DataFrame
    patients: pd.DataFrame  # the measures of those who are compared, as `groups.by_patient` gives them
    comparisons: pd.DataFrame | None
    episodes: pd.DataFrame
    spectra: pd.DataFrame
    group_spectra: pd.DataFrame
    spectral_differences: pd.DataFrame
    time_course: pd.DataFrame


def tables_of(done: Done, design: Design) -> Tables:
    """Make the tables. With one usable group there are no comparisons."""
    places = [place for place, _, _ in done]
    summaries = [summary for _, _, summary in done]
    whose = pd.DataFrame({"patient": subject.entry.patient, "recording": subject.entry.name} for _, subject, _ in done)
    values = pd.DataFrame([summary.figures for summary in summaries]).round(4)  # as cases.csv has them
    listed = design.columns.loc[places].reset_index(drop=True)
    cases = _case_table(whose, values, pd.DataFrame([summary.about for summary in summaries]), listed, design.by)

    names = ["" if design.reasons[place] else design.groups[place] for place in places]
    patients = groups.by_patient(values, cases, names)
    covariates = listed[design.adjust].groupby([pd.Series(names, name="group"), whose["patient"]]).first()
    if len(set(names) - {""}) < 2:
        comparisons = None
    elif design.is_number:
        comparisons = groups.slopes(patients, covariates)
    else:
        comparisons = groups.compared(patients, covariates if design.adjust else None)

    curve_names = ["all" if name and design.is_number else name for name in names]
    spectra_db = pd.DataFrame([summary.spectrum_db for summary in summaries], columns=FREQUENCIES_HZ)
    patient_spectra_db = groups.by_patient(spectra_db, cases, curve_names)
    return Tables(
        cases=cases,
        patients=patients,
        comparisons=comparisons,
        episodes=_long(whose, [summary.episodes_s for summary in summaries], ["start_s", "duration_s"]),
        spectra=_long(whose, [_spectrum_rows(summary) for summary in summaries], ["frequency_hz", "power_db"]),
        group_spectra=groups.mean_curves(patient_spectra_db, "frequency_hz"),
        spectral_differences=groups.difference_curves(patient_spectra_db, "frequency_hz"),
        time_course=groups.mean_curves(_courses(summaries, whose, curve_names), "time_min"),
    )


def _case_table(
    whose: pd.DataFrame, values: pd.DataFrame, about: pd.DataFrame, listed: pd.DataFrame, by: str | None
) -> pd.DataFrame:
    """The column that is compared follows the names, and the list's other columns come last."""
    ours = {*whose, *values, *about}
    others = listed.drop(columns=[by] if by else [])
    others = others.rename(columns={heading: f"list_{heading}" for heading in others if heading in ours})
    if by:
        whose = whose.assign(**{"group" if by in ours else by: listed[by]})
        others = others.rename(columns={"group": "list_group"}) if by in ours else others
    return pd.concat([whose, values, about, others.drop(columns="list_patient", errors="ignore")], axis=1)


def _spectrum_rows(summary: CaseSummary) -> np.ndarray:
    return np.column_stack([FREQUENCIES_HZ, summary.spectrum_db.round(3)])


def _long(whose: pd.DataFrame, rows_of_each: list[np.ndarray], columns: list[str]) -> pd.DataFrame:
    """One table of each recording's rows, after its names."""
    names = whose.loc[whose.index.repeat([len(rows) for rows in rows_of_each])].reset_index(drop=True)
    return pd.concat([names, pd.DataFrame(np.vstack(rows_of_each), columns=columns)], axis=1)


def _courses(summaries: list[CaseSummary], whose: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """The mean index of each group's patients, with a column for the middle of each bin, in minutes."""
    courses = [
        summary.course.assign(group=name, patient=patient)
        for summary, patient, name in zip(summaries, whose["patient"], names, strict=True)
    ]
    bins = pd.concat(courses).rename_axis("bin").query("group != ''")
    totals = bins.groupby(["group", "patient", "bin"]).sum()
    means = (totals["sum"] / totals["count"]).unstack("bin")
    return means.rename(columns=lambda number: (number + 0.5) * COURSE_BIN_S / 60)
