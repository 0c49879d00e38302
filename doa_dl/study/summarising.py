"""`summarise`: from a folder of recordings to a study's tables and figures."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from doa_dl.cohorts.manifest import Listing
from doa_dl.errors import UserError, prefix_errors, require, warn
from doa_dl.plugins.building import construct
from doa_dl.progress import Progress
from doa_dl.recordings.options import ReadOptions
from doa_dl.study import accounting, answer
from doa_dl.study.case import MODEL_MEMORY_S, CaseWork, figure_of, outline_of
from doa_dl.study.design import Design
from doa_dl.study.output import open_output
from doa_dl.study.reading import IndexReader, Subject, each_subject, listing_of, require_no_problems, subjects_of
from doa_dl.study.span import Outline, Span, Window
from doa_dl.study.tables import Done, tables_of
from doa_dl.study.writing import REPORT, Findings, possible_files, write_study

CONVENTIONAL_SUPPRESSION_UV = 5.0


@dataclass(frozen=True)
class Study:
    """What `summarise` gives.

    Attributes:
        path: The folder with its tables, figures, `methods.md` and `report.html`.
        cases: `cases.csv`: a row for each recording.
        groups: `groups.csv`: a row for each measure and pair of groups or, by a number, for each measure. None
            without `by`.
        problems: Why each of the other recordings was left out.
        answer: What the mean index shows, in words.
        patients: `accounting.csv`: whether each patient was listed, matched, usable and compared, and why not.
    """

    path: Path
    cases: pd.DataFrame
    groups: pd.DataFrame | None
    problems: list[str]
    answer: str = ""
    patients: pd.DataFrame = field(default_factory=pd.DataFrame)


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
    *,
    adjust: str | Sequence[str] = (),
    align: str | float | None = None,
    suppression_uv: float = CONVENTIONAL_SUPPRESSION_UV,
    **options: Any,
) -> Study:
    """Sum up each recording of a study, and compare its groups, as `doa-dl summarise` does. It needs no labels.

    Args:
        folder: Of recordings, with any manifest or table of patients. Or a manifest itself.
        out: The folder for the results. An earlier summary there is replaced.
        model: A run's folder, a checkpoint, an `.onnx` file or `"pretrained"`.
        by: The column of that table which names each patient's group, or holds a number such as age.
        from_: Where the span starts: seconds, `"10min"`, an event such as `"LOC"`, `"LOC+5min"` or `"end-10min"`.
        to: Where it ends, likewise. Of several events of one name, the first starts it and the last ends it.
        jobs: How many processes. More than one needs a script's `if __name__ == "__main__"`.
        plugins: Those that other processes must load for the model or the files.
        show_progress: Whether to show how far it has got.
        adjust: Further columns of that table, which the comparison holds equal.
        align: The moment that the time course is aligned on. By default it is the event of `from_`, or the start.
        suppression_uv: The amplitude within which a second is suppressed by the conventional count.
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
    folder = Path(folder)
    span = Span.of(from_, to, align)
    reading = construct(ReadOptions, options, "summarise")
    require(0 < suppression_uv < math.inf, f"--suppression-uv must be above 0, got {suppression_uv}")
    with open_output(Path(out), folder, "summarise") as output, output.draft() as draft:
        reader = IndexReader(model, plugins)
        listing = listing_of(folder, reading, reader.model.method.channels)
        with prefix_errors(folder):
            design = Design.of(listing, by, adjust)
        output.forget_other_sources()
        subjects = subjects_of(listing.rows, folder, output)
        output.require_free(possible_files([figure_of(subject) for subject in subjects]))
        if output.files:
            warn(f"{output.path}: its earlier summary is replaced")

        rater = None if "suppressed" in reader.model.outputs else IndexReader("pretrained")
        work = CaseWork(reader, rater, reader.model.label_description, span, suppression_uv, draft)
        with Progress(show_progress) as progress:
            done, problems = _sum_up_cases(work, subjects, design, jobs, progress)
        if not done:
            require_no_problems(list(problems.values()), len(subjects))
        findings = _findings(done, problems, listing, design, work)
        _warn_of(findings, is_from_command=show_progress)

        figures = [figure_of(subject) for _, subject, _ in done]
        write_study(findings, figures, [design.groups[place] for place, _, _ in done], draft)
        output.publish([name for name in possible_files(figures) if (draft / name).exists()], REPORT)
    tables = findings.tables
    require(
        tables.comparisons is not None or not by,
        f"{folder}: its usable recordings are all of one group, so there is no groups.csv"
        + "".join(f"\n  {problem}" for problem in findings.problems),
    )
    text = "\n".join(findings.answers)
    return Study(output.path, tables.cases, tables.comparisons, findings.problems, text, findings.patients)


def _sum_up_cases(
    work: CaseWork, subjects: list[Subject], design: Design, jobs: int, progress: Progress
) -> tuple[Done, dict[int, str]]:
    """The recordings that were summed up, and why others could not be, by their places among the `subjects`."""
    due = dict(enumerate(subjects))
    problems = {}
    for place, placed in _placed_with_others(work.span, subjects, design, jobs, progress).items():
        if isinstance(placed, Subject):
            due[place] = placed
            continue
        del due[place]
        if placed is not None:
            problems[place] = str(placed)
    done = []
    outcomes = each_subject(work, list(due.values()), jobs, progress)
    for place, (subject, outcome) in zip(due, outcomes, strict=True):
        if isinstance(outcome, UserError):
            problems[place] = str(outcome)
        else:
            done.append((place, subject, outcome))
    return done, dict(sorted(problems.items()))


def _placed_with_others(
    span: Span, subjects: list[Subject], design: Design, jobs: int, progress: Progress
) -> dict[int, Subject | UserError | None]:
    """Place the span for each patient who has several files in one group. Those are first read for their times.

    Returns:
        By its place, each such file with its window, or why it has none, or None if it lies outside the span.
    """
    places_of = defaultdict(list)
    for place, subject in enumerate(subjects):
        places_of[subject.entry.patient, design.groups[place]].append(place)
    several = [places for places in places_of.values() if len(places) > 1]
    shared = [place for places in several for place in places]
    if not shared:
        return {}
    outlines: dict[int, Outline] = {}
    windows: dict[int, Subject | UserError | None] = {}
    outcomes = each_subject(outline_of, [subjects[place] for place in shared], jobs, progress)
    for place, (_, outcome) in zip(shared, outcomes, strict=True):
        if isinstance(outcome, UserError):
            windows[place] = outcome
        else:
            outlines[place] = outcome
    for places in several:
        windows |= _left_out(span, {place: subjects[place].row.path for place in places}, outlines)
        readable = [place for place in places if place not in windows]
        found = span.windows([outlines[place] for place in readable]) if readable else []
        for place, window in zip(readable, found, strict=True):
            subject = subjects[place]
            if isinstance(window, Window):
                earlier = tuple(
                    (subjects[readable[other]], start_s)
                    for other, start_s in window.earlier_s
                    if start_s + outlines[readable[other]].duration_s > -MODEL_MEMORY_S
                )
                windows[place] = replace(subject, window=window, earlier=earlier)
            else:
                windows[place] = UserError(f"{subject.row.path}: {window}") if window else None
    return windows


def _left_out(span: Span, paths: dict[int, Path], outlines: dict[int, Outline]) -> dict[int, UserError]:
    """Of one patient's files: each copy of another, or all if the span needs one that cannot be read."""
    unread = [path for place, path in paths.items() if place not in outlines]
    originals: dict[object, Path] = {}
    errors = {}
    for place in sorted(paths.keys() & outlines.keys(), key=lambda place: (len(paths[place].name), place)):
        path = paths[place]
        original = originals.setdefault((outlines[place].start, outlines[place].digest), path)
        if unread and span.counts_from_edges:
            errors[place] = UserError(f"{path}: its patient's span cannot be placed without {unread[0].name}")
        elif original != path:
            errors[place] = UserError(f"{path}: is a copy of {original.name}, which counts once")
    return errors


def _findings(done: Done, problems: dict[int, str], listing: Listing, design: Design, work: CaseWork) -> Findings:
    tables = tables_of(done, design)
    mean_indices = {place: summary.figures["mean_index"] for place, _, summary in done}
    groups = ["" if design.reasons[place] else design.groups[place] for place in mean_indices]
    trained_on = list(dict.fromkeys(subject.entry.patient for _, subject, summary in done if summary.was_trained_on))
    cautions = answer.cautions(tables.cases, groups, trained_on, design)
    if work.reader.model.card.get("simulated"):
        cautions.insert(0, "The model was trained on simulated data: its index says nothing about a patient.")
    is_inside = mean_indices.keys() | problems.keys()
    return Findings(
        tables=tables,
        patients=accounting.account(listing, design, mean_indices, problems),
        answers=answer.answers(tables, design, work.span, work.label),
        cautions=cautions,
        list_doubts=list(listing.doubts),
        problems=list(problems.values()),
        outside=[row.path.name for place, row in enumerate(listing.rows) if place not in is_inside],
        design=design,
        span=work.span,
        reader=work.reader,
        label=work.label,
        suppression_uv=work.suppression_uv,
        has_bis_quality=any(summary.has_bis_quality for _, _, summary in done),
    )


def _warn_of(findings: Findings, is_from_command: bool) -> None:
    """The command lists the recordings that it could not use in its closing error, and so not here."""
    for caution in findings.cautions:
        warn(caution)
    for patient in findings.patients.query("reason != ''").itertuples():
        if not any(problem in patient.reason for problem in findings.problems):
            warn(f"patient {patient.patient}: {patient.reason}")
    if not is_from_command:
        for problem in findings.problems:
            warn(f"left out: {problem}")
