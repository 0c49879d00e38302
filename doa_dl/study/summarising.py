"""`summarise`: from a folder of recordings to a study's tables and figures."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from doa_dl.errors import UserError, prefix_errors, require, warn
from doa_dl.files import write_csv, write_text
from doa_dl.plugins.building import construct
from doa_dl.progress import Progress
from doa_dl.recordings.options import ReadOptions
from doa_dl.report import study_plots
from doa_dl.report.rendering import render
from doa_dl.study import groups
from doa_dl.study.case import CaseSummary, CaseWork, figure_of
from doa_dl.study.methods import methods_text
from doa_dl.study.output import Output, open_output
from doa_dl.study.reading import IndexReader, Subject, each_subject, require_no_problems, subjects_in
from doa_dl.study.span import Span

_SPECTRA, _DOTS = "figures/spectra", "figures/groups"


@dataclass(frozen=True)
class Study:
    """What `summarise` gives.

    Attributes:
        path: The folder with its tables, figures, `methods.md` and `report.html`.
        cases: `cases.csv`: a row for each recording.
        groups: `groups.csv`: a row for each measure and pair of groups. None without `by`.
        problems: Why each of the other recordings was left out.
    """

    path: Path
    cases: pd.DataFrame
    groups: pd.DataFrame | None
    problems: list[str]


def summarise(
    folder: str | Path,
    out: str | Path,
    model: str | Path = "pretrained",
    by: str | None = None,
    from_: str | float | None = None,
    to: str | float | None = None,
    jobs: int = 1,
    plugins: Sequence[str] = (),
    show_progress: bool = False,
    **options: Any,
) -> Study:
    """Sum up each recording of a study, and compare its groups, as `doa-dl summarise` does. It needs no labels.

    Args:
        folder: Of recordings, with any manifest or table of patients. Or a manifest itself.
        out: The folder for the results. An earlier summary there is replaced.
        model: A run's folder, a checkpoint, an `.onnx` file or `"pretrained"`.
        by: The column of that table which names each patient's group.
        from_: Where the summed part starts: seconds, `"10min"`, an event such as `"LOC"`, or `"LOC+5min"`.
        to: Where it ends, likewise. Of several events of one name, the first starts it and the last ends it.
        jobs: How many processes. More than one needs a script's `if __name__ == "__main__"`.
        plugins: Those that other processes must load for the model or the files.
        show_progress: Whether to.
        **options: Those of `read_recording`, for every file.

    Returns:
        The tables. A recording that cannot be used is left out, with a warning.

    Raises:
        UserError: If none can be used, `by` names no column, or `out` holds other files of the same names.

    Example:
        >>> import tempfile
        >>> import numpy as np
        >>> from doa_dl.recordings import simulate_patient
        >>> from doa_dl.runs import summarise
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.savez(f"{folder}/p01.npz", eeg_uv=simulate_patient(0, minutes=2).recording.eeg_uv, sfreq=128)
        ...     summarise(folder, f"{folder}/summary", to="1min").cases[["patient", "to_s"]].values.tolist()
        [['p01', 60.0]]
    """
    folder, span, reading = Path(folder), Span.of(from_, to), construct(ReadOptions, options, "summarise")
    with open_output(Path(out), folder, "summarise") as output, output.draft() as draft:
        output.forget_other_sources()
        return _summarise(
            folder, output, draft, IndexReader(model, plugins), reading, span, by, from_, to, jobs, show_progress
        )


def _summarise(
    folder: Path,
    output: Output,
    draft: Path,
    reader: IndexReader,
    reading: ReadOptions,
    span: Span,
    by: str | None,
    from_: Any,
    to: Any,
    jobs: int,
    show_progress: bool,
) -> Study:
    subjects = subjects_in(folder, reading, reader.model.method.channels, output)
    with prefix_errors(folder):
        group_of = dict(zip((one.stem for one in subjects), groups.groups_of(subjects, by), strict=True)) if by else {}
    label, rates_itself = reader.model.label_description, "suppressed" in reader.model.outputs
    work = CaseWork(reader, None if rates_itself else IndexReader("pretrained"), label, span, draft)
    if output.files:
        warn(f"{output.path}: its earlier summary is replaced")
    output.require_free(_files(subjects, bool(by)))

    done, problems = [], []
    with Progress(show_progress) as progress:
        for subject, outcome in each_subject(work, subjects, jobs, progress):
            if isinstance(outcome, UserError):
                problems.append(str(outcome))
            else:
                done.append((subject, outcome))
    require_no_problems(problems * (not done), len(subjects))
    for problem in problems * (not show_progress):
        warn(f"left out: {problem}")

    names = [group_of.get(subject.stem, "" if by else "all") for subject, _ in done]
    cases, values = _case_table(done, by, names)
    patients = groups.by_patient(values, cases, names)
    has_groups = len(set(names) - {""}) > 1
    study = Study(output.path, cases, groups.compared(patients) if has_groups else None, problems)
    spectra = groups.by_patient(pd.DataFrame([own.spectrum_db for _, own in done]), cases, names).dropna(how="all")
    bands = {
        f"{name} (n = {len(own)})": groups.median_with_band(own.to_numpy())
        for name, own in spectra.groupby(level="group")
    }
    study_plots.save(partial(study_plots.spectra, bands), draft / _SPECTRA)
    if study.groups is not None:
        study_plots.save(partial(study_plots.dots, patients), draft / _DOTS)
        write_csv(draft / "groups.csv", study.groups)
    write_csv(draft / "cases.csv", cases)
    methods = methods_text(study, reader, label, (from_, to), by)
    write_text(draft / "methods.md", methods)
    page = render(
        "study.html",
        cases=cases.to_dict("records"),
        patients=cases["patient"].nunique(),
        groups=None if study.groups is None else study.groups.to_dict("records"),
        by=by,
        ungrouped=names.count(""),
        problems=problems,
        label=label,
        simulated=reader.model.card.get("simulated"),
        views=[(subject.entry.name, figure_of(subject)) for subject, _ in done],
        MEASURES=study_plots.MEASURES,
    )
    write_text(draft / "report.html", page)
    output.publish(_files([subject for subject, _ in done], has_groups), "report.html")
    require(has_groups or not by, f"{folder}: its usable recordings are all of one group, so there is no groups.csv")
    return study


def _files(subjects: Sequence[Subject], has_groups: bool) -> list[str]:
    figures = [_SPECTRA, *[_DOTS] * has_groups, *map(figure_of, subjects)]
    tables = ["cases.csv", "methods.md", "report.html", *["groups.csv"] * has_groups]
    return tables + [f"{figure}.{kind}" for figure in figures for kind in study_plots.KINDS]


def _case_table(
    done: Sequence[tuple[Subject, CaseSummary]], by: str | None, names: Sequence[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """And its measures alone."""
    values, about = (pd.DataFrame([getattr(own, part) for _, own in done]) for part in ("figures", "about"))
    whose = pd.DataFrame({"patient": subject.entry.patient, "recording": subject.entry.name} for subject, _ in done)
    if by:
        whose["group" if by in (*whose, *values, *about) else by] = np.array(names, dtype=object)
    return pd.concat([whose, values.round(4), about], axis=1), values
