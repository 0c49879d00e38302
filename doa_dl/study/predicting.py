"""`predict` on a folder: a table for each recording."""

import hashlib
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from doa_dl.errors import UserError
from doa_dl.files import remove, write_csv
from doa_dl.locations import model_path
from doa_dl.progress import Progress
from doa_dl.recordings.companions import parts_of
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.reading import warn_of_doubts
from doa_dl.study.output import Output
from doa_dl.study.reading import IndexReader, Subject, each_subject, subjects_in


class Predicted(NamedTuple):
    written: int
    skipped: int  # since they were done before
    problems: list[str]


def model_sha256(model: str | Path) -> str:
    with model_path(model).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def predict_folder(
    reader: IndexReader, folder: Path, out: Path, options: ReadOptions, jobs: int, progress: Progress
) -> Predicted:
    output = Output(out, folder, f"predict {model_sha256(reader.name)}")
    subjects = subjects_in(folder, options, reader.model.method.channels)
    digests = {_name(one): _digest(one, reader) for one in subjects}
    due = [
        one
        for one in subjects
        if output.files.get(_name(one)) != digests[_name(one)] or not (out / _name(one)).exists()
    ]
    output.claim(map(_name, due))
    problems = []
    for subject, outcome in each_subject(partial(_write_table, reader, out), due, jobs, progress):
        if isinstance(outcome, UserError):
            problems.append(str(outcome))
            remove(out / _name(subject))  # it would be of the file as it was before
        else:
            output.finish(_name(subject), digests[_name(subject)])
    return Predicted(len(due) - len(problems), len(subjects) - len(due), problems)


def _name(subject: Subject) -> str:
    return f"{subject.stem}.csv"


def _digest(subject: Subject, reader: IndexReader) -> str:
    """It changes with the recording's files, and with how they are read."""
    path, stamps = subject.row.path, []
    for file in sorted({path.absolute(), *parts_of(path)}):
        with suppress(OSError):  # reading it will say what is wrong
            stamps.append((file.name, file.stat().st_size, file.stat().st_mtime_ns))
    covariates = [subject.entry.covariates.get(name) for name in reader.model.method.covariates]
    return hashlib.sha256(repr((stamps, subject.row.options, covariates)).encode()).hexdigest()


def _write_table(reader: IndexReader, out: Path, subject: Subject) -> None:
    recording = subject.without_labels()
    warn_of_doubts(recording.source, recording.doubts)
    write_csv(out / _name(subject), reader.table(recording, subject.row.options.amplifier))
