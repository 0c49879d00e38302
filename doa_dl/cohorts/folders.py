"""Listing a cohort from a folder of files.

A manifest in the folder takes precedence. The files in a subfolder are one patient's, and may differ in rate. A
`bis.csv`, `gas.csv`, `labels.csv`, `events.csv` or `doses.csv` there serves them all, by clock time.
"""

import re
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from doa_dl.cohorts.cohort import Entry
from doa_dl.cohorts.file_key import file_key
from doa_dl.cohorts.manifest import Listing, Row, is_manifest, lists_patients, read_manifest
from doa_dl.cohorts.patient_list import described_by
from doa_dl.errors import UserError, require, warn
from doa_dl.locations import OUTPUT_RECORD
from doa_dl.pkpd.covariates import covariates_in, is_covariate
from doa_dl.recordings.companions import holds_no_eeg, is_named_after, parts_of
from doa_dl.recordings.formats import bids, mne_raw
from doa_dl.recordings.label_files import (
    KINDS,
    is_shared_label_file,
    is_table,
    label_files_for,
    label_files_of,
    stem_of,
)
from doa_dl.recordings.neighbours import NameIndex, files_starting_with
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.reading import files_of, known_suffixes, read_file
from doa_dl.recordings.tables.options import option_hint


def visible_files(paths: Any) -> list[Path]:
    """In natural order, without what editors and operating systems leave behind."""
    visible = (
        path
        for path in paths
        if (not path.is_dir() or path.suffix.lower() in mne_raw.FOLDER_SUFFIXES)
        and not path.name.startswith((".", "~$"))
    )
    return sorted(visible, key=lambda path: [part.zfill(12) for part in re.split(r"(\d+)", str(path))])


def list_folder(folder: Path, options: ReadOptions) -> Listing:
    """A file at the top is one patient's; the files in a subfolder belong to the patient that it is named after.

    A file that is part of a recording is none itself, and nor is a table that lists the patients or holds no EEG.
    """
    files, suffixes = _files_in(folder), known_suffixes()
    listed = [
        path for path in files if path.name.lower().endswith(suffixes) and not mne_raw.brainvision_header_of(path)
    ]
    listed = [path for path in listed if stem_of(path).lower() not in ("readme", "license")]
    tables = [path for path in listed if path.parent == folder and is_table(path)]
    manifests = [path for path in tables if stem_of(path).lower() == "manifest"]
    if manifests := manifests or [path for path in tables if _lists_files(path, options)]:
        require(
            len(manifests) == 1,
            f"holds several manifests ({', '.join(path.name for path in manifests)}): give one as data.path",
        )
        listing, read = read_manifest(manifests[0], options), manifests
    else:
        parts = set().union(*map(parts_of, listed))
        listed = [path for path in listed if path.absolute() not in parts]
        listing, read = _bids_listing(folder, listed, options), [folder / name for name in bids.COHORT_FILES]
        if not listing.rows:
            listing, read = _plain_listing(folder, listed, options)
    require(listing.rows, f"holds no recordings; these formats are read: {' '.join(suffixes)}")
    unread = _unread(folder, [path for path in files if path not in read], listing.rows)
    for doubt in listing.doubts:
        warn(f"{folder}: {doubt}")
    return listing._replace(unused=listing.unused + unread)


def _files_in(folder: Path) -> list[Path]:
    """At any depth, but not within a hidden folder, one that is itself a recording, or one of doa_dl's results."""
    results = {record.parent for record in folder.glob(f"*/**/{OUTPUT_RECORD}")}

    def is_hidden(part: str) -> bool:
        return part.startswith((".", "__MACOSX")) or part.lower().endswith(mne_raw.FOLDER_SUFFIXES)

    return [
        path
        for path in visible_files(folder.rglob("*"))
        if not any(map(is_hidden, path.relative_to(folder).parts[:-1])) and results.isdisjoint(path.parents)
    ]


def _lists_files(path: Path, options: ReadOptions) -> bool:
    """Whether it is a manifest under another name: it reads as one, and the files that it lists are there."""
    with suppress(UserError):
        return is_manifest(path, options) and all(row.path.exists() for row in read_manifest(path, options).rows)
    return False


def _unread(folder: Path, files: list[Path], rows: list[Row]) -> list[str]:
    """The files that are read for no recording. One that is named after a recording is listed with that."""
    read = {row.path.absolute() for row in rows}
    named_after = set()
    for path in filter(Path.exists, sorted(read)):
        neighbours = files_starting_with(path.parent, stem_of(path))
        named_after |= {other for other in neighbours if is_named_after(other, path)}
    others = [path.absolute() for path in files]
    others = [path for path in others if path not in read and path not in named_after]
    for row in rows if others else ():
        with suppress(OSError):  # reading it will say that it is missing
            read |= files_of(row.path, row.options)
    return [f"file {path.relative_to(folder.absolute()).as_posix()}" for path in others if path not in read]


def _plain_listing(folder: Path, paths: list[Path], options: ReadOptions) -> tuple[Listing, list[Path]]:
    """And the lists of patients that were read."""
    by_folder = defaultdict(list)
    for path in paths:
        by_folder[path.parent].append(path)
    found = [row for own in by_folder.values() for row in _plain_rows(folder, own, options)]
    rows = [row for row in found if not holds_no_eeg(row.path, options) and not lists_patients(row.path, options)]
    recordings = {row.path for row in rows}
    tables = [row.path for row in found if row.path not in recordings and row.path.parent == folder]
    return described_by(tables if rows else [], rows, options)


def _plain_rows(folder: Path, paths: list[Path], options: ReadOptions) -> list[Row]:
    """The recordings among the files of one folder."""
    tables, companions = list(filter(is_table, paths)), set()
    chosen: dict[Path, dict[str, str]] = defaultdict(dict)
    index = NameIndex(table.name for table in tables)
    alike = {path: [path.with_name(name) for name in index.starting_with(stem_of(path))] for path in paths}
    for kind in KINDS:
        named_after = {path: label_files_of(path, alike[path], kind) for path in paths}
        given = getattr(options, kind)
        companions |= {file for found in named_after.values() for file in found}
        companions |= {path.parent / given.replace("{stem}", stem_of(path)) for path in paths if given}
        shared = [path for path in tables if path.parent != folder and is_shared_label_file(path, kind)]
        shared = [path for path in shared if path not in companions] if len(shared) < len(paths) else []
        require(
            len(shared) < 2 or given,
            f"{' and '.join(map(str, shared))} both label a whole folder: choose with {option_hint(kind)}",
        )
        companions |= set(shared)
        for path in paths if shared and not given else []:
            chosen[path] |= {} if named_after[path] else {kind: str(shared[0].absolute())}
    return [
        Row(
            path,
            stem_of(path) if path.parent == folder else path.relative_to(folder).parts[0],
            options.updated(chosen[path]),
        )
        for path in paths
        if path not in companions
    ]


def _bids_listing(folder: Path, paths: list[Path], options: ReadOptions) -> Listing:
    """Empty unless this is a BIDS folder. Its subjects are the patients, and its derivatives are no recordings."""
    participants = folder / "participants.tsv"
    if not ((folder / bids.DESCRIPTION).exists() or participants.exists() or folder.absolute().name.startswith("sub-")):
        return Listing([], [])
    about = bids.participants_of(participants) if participants.exists() else []
    subjects = {row["participant_id"]: (row.get("site") or None, covariates_in(row), dict(row)) for row in about}
    unread = [
        name for row in about[:1] for name in row if name not in ("participant_id", "site") and not is_covariate(name)
    ]
    found = [
        path
        for path in paths
        if bids.is_recording(path) and path.relative_to(folder).parts[0].startswith(("sub-", "ses-", "eeg"))
    ]
    names = [path.name.partition("_")[0] for path in found]
    rows = [
        Row(path, name, options, *subjects.get(name, (None, None, None)))
        for path, name in zip(found, names, strict=True)
    ]
    unmatched = tuple((name, cells) for name, (_, _, cells) in subjects.items() if name not in names)
    return Listing(rows, [f"column {name} of {participants.name}" for name in unread], unmatched)


def _marking_shared_labels(rows: list[Row]) -> list[Row]:
    """Tell the reader where one label file serves several recordings of a patient with nothing to set them apart."""
    uses = [
        {
            kind: (row.patient, label_files_for(row.path, row.options, kind)[0].absolute(), row.options.label_offset_s)
            for kind in KINDS
            if getattr(row.options, kind)
        }
        for row in rows
    ]
    counts = Counter(use for own in uses for use in own.items())
    return [
        row._replace(options=replace(row.options, shared=tuple(kind for kind in own if counts[kind, own[kind]] > 1)))
        for row, own in zip(rows, uses, strict=True)
    ]


def named_entries(rows: list[Row]) -> list[Entry]:
    """Name each recording by its file, and by its patient and a number too where that is needed."""
    counts, seen = Counter(stem_of(row.path) for row in rows), Counter[str]()
    entries = []
    for row in _marking_shared_labels(rows):
        name = stem_of(row.path) if counts[stem_of(row.path)] == 1 else f"{row.patient}/{row.path.name}"
        seen[name] += 1
        name += f"#{seen[name]}" * (seen[name] > 1)
        key = partial(file_key, row.path.absolute(), row.options) if row.path.suffix.lower() == ".vital" else None
        load = partial(read_file, row.path.absolute(), row.options)
        entries.append(Entry(name, row.patient, load, row.site, key, covariates=row.covariates or {}))
    return entries
