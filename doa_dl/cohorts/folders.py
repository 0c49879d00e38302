"""Listing a cohort from a folder of files."""

import re
from collections import Counter, defaultdict
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from doa_dl.cohorts.cohort import Entry
from doa_dl.cohorts.file_key import file_key
from doa_dl.cohorts.manifest import Row, read_manifest
from doa_dl.errors import UserError, require
from doa_dl.pkpd.covariates import covariates_in
from doa_dl.recordings.formats import bids, mne_raw
from doa_dl.recordings.label_files import (
    KINDS,
    is_shared_label_file,
    is_table,
    label_files_for,
    label_files_of,
    stem_of,
)
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.reading import known_suffixes, read_file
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


def list_folder(folder: Path, options: ReadOptions) -> list[Row]:
    """A file at the top is one patient's; the files in a subfolder belong to the patient that it is named after."""
    by_folder, suffixes = defaultdict(list), known_suffixes()
    for path in visible_files(folder.rglob("*")):
        parts = path.relative_to(folder).parts
        hidden = any(
            part.startswith((".", "__MACOSX")) or part.lower().endswith(mne_raw.FOLDER_SUFFIXES) for part in parts[:-1]
        )
        listed = path.name.lower().endswith(suffixes) and not mne_raw.brainvision_header_of(path)
        if listed and not hidden and stem_of(path).lower() not in ("readme", "license"):
            by_folder[path.parent].append(path)
    manifests = [path for path in by_folder.get(folder, []) if stem_of(path).lower() == "manifest"]
    if manifests:
        require(len(manifests) == 1, "holds several manifests: give one as data.path")
        return read_manifest(manifests[0], options)
    rows = _bids_rows(folder, [path for paths in by_folder.values() for path in paths], options)
    for paths in by_folder.values() if not rows else []:
        rows += _plain_rows(folder, paths, options)
    if not rows:
        raise UserError(f"holds no recordings; these formats are read: {' '.join(suffixes)}")
    return rows


def _plain_rows(folder: Path, paths: list[Path], options: ReadOptions) -> list[Row]:
    """The recordings among the files of one folder."""
    tables, companions = list(filter(is_table, paths)), set()
    chosen: dict[Path, dict[str, str]] = defaultdict(dict)
    for kind in KINDS:
        named_after, given = {path: label_files_of(path, tables, kind) for path in paths}, getattr(options, kind)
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


def _bids_rows(folder: Path, paths: list[Path], options: ReadOptions) -> list[Row]:
    """Empty unless this is a BIDS folder. Its subjects are the patients, and its derivatives are no recordings."""
    participants = folder / "participants.tsv"
    if not ((folder / bids.DESCRIPTION).exists() or participants.exists() or folder.absolute().name.startswith("sub-")):
        return []
    about = bids.rows_of(participants, "participant_id") if participants.exists() else []
    subjects = {row["participant_id"]: (row.get("site") or None, covariates_in(row)) for row in about}
    found = [
        path
        for path in paths
        if bids.is_recording(path) and path.relative_to(folder).parts[0].startswith(("sub-", "ses-", "eeg"))
    ]
    names = [path.name.partition("_")[0] for path in found]
    return [
        Row(path, name, options, *subjects.get(name, (None, None))) for path, name in zip(found, names, strict=True)
    ]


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
