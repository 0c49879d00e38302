"""The recordings of a study, and a model's reading of each, in this process or in several."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import pandas as pd

from doa_dl.cohorts.cohort import Entry
from doa_dl.cohorts.folders import list_folder, named_entries
from doa_dl.cohorts.manifest import Listing, Row, read_manifest
from doa_dl.errors import MEMORY_ADVICE, UserError, UserNotice, WriteError, prefix_errors, require, warn
from doa_dl.inference.opening import open_model
from doa_dl.inference.streamed import ExportedModel
from doa_dl.plugins.loading import load_plugins, plugin_errors
from doa_dl.progress import Progress
from doa_dl.recordings.montage import options_for, under_names_of
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.reading import read_file
from doa_dl.recordings.recording import Recording
from doa_dl.recordings.tables.names import distinct_labels
from doa_dl.study.output import Output
from doa_dl.study.span import Window
from doa_dl.training.processes import LARGEST_POOL_ON_WINDOWS, free_cores
from doa_dl.training.workers import Workers

Result = TypeVar("Result")


@dataclass(frozen=True)
class Subject:
    """A recording of the study. `stem` names its files, and is safe and distinct on any system."""

    entry: Entry
    row: Row
    stem: str
    window: Window | None = None  # its part of its patient's span, where that took other files to find
    earlier: tuple[tuple["Subject", float], ...] = ()  # the files just before it, and when each starts on its clock

    def without_labels(self) -> Recording:
        return replace(read_file(self.row.path, self.row.options, with_labels=False), covariates=self.entry.covariates)


def listing_of(folder: Path, options: ReadOptions, channels: Sequence[str]) -> Listing:
    """List the recordings of a folder or a manifest, to be read for a model of these `channels`."""
    with prefix_errors(folder):
        require(folder.exists(), "no such folder")
        listing = (list_folder if folder.is_dir() else read_manifest)(folder, options)
        rows = [row._replace(options=options_for(channels, row.options)) for row in listing.rows]
    return listing._replace(rows=rows)


def subjects_of(rows: list[Row], folder: Path, output: Output) -> list[Subject]:
    """Name the recordings that were listed from a `folder` or manifest, and their files in `output`."""
    entries = named_entries(rows)
    keys = keys_of(rows, folder)
    stems = output.name({key: entry.name for key, entry in zip(keys, entries, strict=True)})
    return [Subject(entry, row, stems[key]) for entry, row, key in zip(entries, rows, keys, strict=True)]


def keys_of(rows: list[Row], folder: Path) -> list[str]:
    """Return what each recording of a `folder` or manifest is known by, from one run to the next."""
    keys = [_key(row, folder if folder.is_dir() else folder.parent) for row in rows]
    # A manifest may list one file twice, as it would for two channels.
    n_uses = Counter(keys)
    keys = [
        key if n_uses[key] == 1 else f"{key} {row.patient} {row.options.wanted}"
        for key, row in zip(keys, rows, strict=True)
    ]
    return distinct_labels(keys) if len(set(keys)) < len(keys) else keys


def _key(row: Row, folder: Path) -> str:
    path = row.path.absolute()
    if path.is_relative_to(folder.absolute()):
        path = path.relative_to(folder.absolute())
    return path.as_posix()


class IndexReader:
    """A model that another process opens again for itself. `plugins` are those that such a process must load."""

    def __init__(self, name: str | Path, plugins: Sequence[str] = ()) -> None:
        self.name, self.plugins = name, tuple(plugins)
        self.model = open_model(name, "speed")

    def __reduce__(self) -> tuple[Callable[..., "IndexReader"], tuple[object, ...]]:
        return _in_worker, (self.name, self.plugins)

    def table(self, recording: Recording, amplifier: str | None = None) -> pd.DataFrame:
        """`amplifier` is the user's own word, which overrules the one that a file was exported for."""
        channels = self.model.method.channels
        recording = under_names_of(recording, channels) if len(channels) > 1 else recording
        if isinstance(self.model, ExportedModel):
            return self.model.predict(recording, amplifier)
        return self.model.predict(recording)


_OPENED: dict[str | Path, IndexReader] = {}


def _in_worker(name: str | Path, plugins: Sequence[str]) -> IndexReader:
    if name not in _OPENED:
        load_plugins(plugins)
        _OPENED[name] = IndexReader(name, plugins)
    return _OPENED[name]


def _attempt(work: Callable[[Subject], Result], subject: Subject) -> tuple[Result | UserError, list[str]]:
    """The outcome, and what the user would have been warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserNotice)
        try:
            with prefix_errors(subject.row.path), plugin_errors():
                outcome: Result | UserError = work(subject)
        except WriteError:
            raise  # a full disk is no fault of this recording
        except UserError as error:
            outcome = UserError(str(error))  # a bare copy: the traceback would keep the samples alive
        except MemoryError:
            outcome = UserError(f"{subject.row.path}: there is not enough memory for it: {MEMORY_ADVICE}")
    return outcome, [str(one.message) for one in caught if one.category is UserNotice]


def each_subject(
    work: Callable[[Subject], Result], subjects: Sequence[Subject], jobs: int, progress: Progress
) -> Iterator[tuple[Subject, Result | UserError]]:
    """In their order. A fault in one is its outcome, and stops no other."""
    require(
        isinstance(jobs, int) and 1 <= jobs <= LARGEST_POOL_ON_WINDOWS,
        f"jobs must be from 1 to {LARGEST_POOL_ON_WINDOWS}, got {jobs!r}",
    )
    jobs = max(1, min(jobs, len(subjects)))
    said = set()
    with Workers(jobs, max(1, free_cores() // jobs)) as workers:
        outcomes = progress.track(workers.map(partial(_attempt, work), subjects), "recordings", len(subjects))
        for subject, (outcome, notices) in zip(subjects, outcomes, strict=True):
            for notice in [one for one in notices if one not in said]:
                warn(notice)
            said.update(notices)
            yield subject, outcome


def require_no_problems(problems: Sequence[str], count: int) -> None:
    listing = "".join(f"\n  {problem}" for problem in problems)
    require(not problems, f"{len(problems)} of {count} recordings could not be used:{listing}")
