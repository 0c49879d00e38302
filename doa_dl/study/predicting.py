"""`predict` on a folder: a table for each recording."""

import hashlib
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from doa_dl import __version__
from doa_dl.cohorts.manifest import Row
from doa_dl.errors import UserError, warn
from doa_dl.files import file_sha256, remove, write_csv
from doa_dl.locations import model_path
from doa_dl.progress import Progress
from doa_dl.recordings.companions import parts_of
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.reading import warn_of_doubts
from doa_dl.study.output import open_output
from doa_dl.study.reading import IndexReader, Subject, each_subject, keys_of, listing_of, subjects_of


class Predicted(NamedTuple):
    written: int
    skipped: int  # since they were done before
    problems: list[str]


def model_sha256(model: str | Path) -> str:
    return file_sha256(model_path(model))


def predict_folder(
    reader: IndexReader, folder: Path, out: Path, options: ReadOptions, jobs: int, progress: Progress
) -> Predicted:
    """Write the table of each recording that has no current one, and delete those of recordings that have gone."""
    with open_output(out, folder, f"predict {model_sha256(reader.name)}") as output:
        rows = listing_of(folder, options, reader.model.method.channels).rows
        digests = [_digest(row, reader) for row in rows]
        output.follow_move(dict(zip(keys_of(rows, folder), digests, strict=True)), ".csv")
        subjects = subjects_of(rows, folder, output)
        inputs = dict(zip(map(_name, subjects), digests, strict=True))
        due = [subject for subject in subjects if not output.is_done(_name(subject), inputs[_name(subject)])]
        output.claim([_name(subject) for subject in due])
        for subject in due:
            remove(out / _name(subject))  # if this run fails or is stopped, it must not pass for current
        of_other_folders = [f"{stem}.csv" for stem in output.stems_of_other_sources()]
        for name in output.keep_only([*inputs, *of_other_folders]):
            warn(f"{out / name}: is deleted, since no recording of {folder} has that table any more")
        for subject in due:
            if subject.stem != subject.entry.name:
                warn(f"{subject.row.path}: its table is {_name(subject)}")

        problems = []
        try:
            for subject, outcome in each_subject(partial(_write_table, reader, out), due, jobs, progress):
                if isinstance(outcome, UserError):
                    problems.append(str(outcome))
                else:
                    output.finish(_name(subject), inputs[_name(subject)])
        finally:
            output.save()
    return Predicted(len(due) - len(problems), len(subjects) - len(due), problems)


def _name(subject: Subject) -> str:
    return f"{subject.stem}.csv"


def _digest(row: Row, reader: IndexReader) -> str:
    """It changes with the recording's files, and with how they are read."""
    path = row.path
    files = sorted({path.absolute(), *parts_of(path), *(path.rglob("*") if path.is_dir() else ())})
    stamps = []
    for file in files:
        with suppress(OSError):  # reading it will say what is wrong
            stamps.append((file.name, file.stat().st_mtime_ns, file_sha256(file)))
    covariates = [(row.covariates or {}).get(name) for name in reader.model.method.covariates]
    return hashlib.sha256(repr((stamps, row.options, covariates, __version__)).encode()).hexdigest()


def _write_table(reader: IndexReader, out: Path, subject: Subject) -> None:
    recording = subject.without_labels()
    warn_of_doubts(recording.source, recording.doubts)
    write_csv(out / _name(subject), reader.table(recording, subject.row.options.amplifier))
