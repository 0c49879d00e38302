"""Finding the recordings that a `data` setting means."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import platformdirs

from doa_dl.errors import UserError, naming, require
from doa_dl.recordings import vitaldb
from doa_dl.recordings.cohort import Cohort, Entry, from_amplifier
from doa_dl.recordings.formats import ntuh
from doa_dl.recordings.label_files import TABLE_SUFFIXES, label_files_of, stem_of
from doa_dl.recordings.manifest import Row, read_manifest
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.reading import SUFFIXES, read_file
from doa_dl.recordings.recording import Recording
from doa_dl.recordings.simulator import simulate_patient


def download_dir(name: str) -> Path:
    return Path(os.environ.get("DOA_DL_DATA") or platformdirs.user_data_dir("doa_dl")) / name


def open_cohort(settings: Mapping[str, Any]) -> Cohort:
    """List a cohort from the `data` settings."""
    kind, given = settings["name"], settings.get("path")
    if kind == "simulated":
        require(given is None, "data.path needs data=cohort, data=ntuh or data=vitaldb")
        cohort = _simulated(settings["patients"], settings["minutes"], settings["seed"])
        return from_amplifier(cohort, settings.get("amplifier"))
    require(
        kind in ("ntuh", "vitaldb", "cohort"),
        f"data.name must be simulated, ntuh, vitaldb or cohort, got {kind!r}",
    )
    require(given is not None or kind != "cohort", "data=cohort needs data.path=FOLDER or data.path=MANIFEST")
    path = download_dir(kind) if given is None else Path(str(given)).expanduser()
    options = ReadOptions().updated(settings)
    with naming(path):
        require(given is not None or path.exists(), f"no such folder: run `doa-dl fetch {kind}`, or set data.path")
        require(path.exists(), "no such folder or file" if kind == "cohort" else "no such folder")
        if kind == "cohort":
            rows = _folder(path, options) if path.is_dir() else read_manifest(path, options)
            return Cohort(str(path), _entries(rows))
        require(path.is_dir(), "is a file, not a folder")
        if kind == "ntuh":
            files = [file for file in _files(path.iterdir()) if re.fullmatch(r"(?i)case.*\.mat", file.name)]
            require(files, "holds no case*.mat files")
            options = options.updated({"sfreq": options.sfreq or ntuh.SFREQ})
            return Cohort(str(path), _entries([Row(file, file.stem, options) for file in files]), ntuh.CREDIT)
        files = [file for file in _files(path.rglob("*")) if file.suffix.lower() == ".vital"]
        require(files, "holds no .vital files")
        patients = vitaldb.patients_by_case(path, files, options)
        agent = settings["agent"]
        require(agent in vitaldb.CHOICES, f"data.agent must be one of {', '.join(vitaldb.CHOICES)}, got {agent!r}")
        listed = _entries([Row(file, patients[file], options) for file in files])
        entries = [Entry(entry.name, entry.patient, partial(vitaldb.load_case, entry.load, agent)) for entry in listed]
        return Cohort(str(path), entries, vitaldb.CREDIT if vitaldb.clinical_table(path) else "")


def _simulated_recording(seed: int, number: int, minutes: float) -> Recording:
    return simulate_patient(seed, number, minutes).recording


def _simulated(patients: int, minutes: float, seed: int) -> Cohort:
    require(
        isinstance(patients, int) and 1 <= patients <= 100_000,
        f"data.patients must be from 1 to 100000, got {patients!r}",
    )
    require(isinstance(seed, int) and seed >= 0, f"data.seed must be a whole number from 0, got {seed!r}")
    require(isinstance(minutes, int | float), f"data.minutes must be a number, got {minutes!r}")
    titles = [f"simulated{number + 1:02d}" for number in range(patients)]
    entries = [
        Entry(name, name, partial(_simulated_recording, seed, number, minutes)) for number, name in enumerate(titles)
    ]
    return Cohort("the simulated cohort", entries)


def _files(paths: Any) -> list[Path]:
    """In natural order, without what editors and operating systems leave behind."""
    visible = (path for path in paths if not path.is_dir() and not path.name.startswith((".", "~$")))
    return sorted(visible, key=lambda path: [part.zfill(12) for part in re.split(r"(\d+)", str(path))])


def _folder(folder: Path, options: ReadOptions) -> list[Row]:
    """A file at the top is one patient's; the files in a subfolder belong to the patient that it is named after."""
    by_folder = defaultdict(list)
    for path in _files(folder.rglob("*")):
        hidden = any(part.startswith((".", "__MACOSX")) for part in path.relative_to(folder).parts)
        if path.name.lower().endswith(SUFFIXES) and not hidden and stem_of(path).lower() not in ("readme", "license"):
            by_folder[path.parent].append(path)
    manifests = [path for path in by_folder.get(folder, []) if stem_of(path).lower() == "manifest"]
    if manifests:
        require(len(manifests) == 1, "holds several manifests: give one as data.path")
        return read_manifest(manifests[0], options)
    rows = []
    for paths in by_folder.values():
        tables = [path for path in paths if path.name.lower().endswith(TABLE_SUFFIXES)]
        labels = {label for path in paths for label in label_files_of(path, tables)}
        if options.labels:
            labels |= {path.parent / options.labels.replace("{stem}", stem_of(path)) for path in paths}
        for path in paths:
            if path not in labels:
                patient = stem_of(path) if path.parent == folder else path.relative_to(folder).parts[0]
                rows.append(Row(path, patient, options))
    if not rows:
        raise UserError(f"holds no recordings; these formats are read: {' '.join(SUFFIXES)}")
    return rows


def _entries(rows: list[Row]) -> list[Entry]:
    """Name each recording by its file, and by its patient and a number too where that is needed."""
    counts, seen = Counter(stem_of(row.path) for row in rows), Counter[str]()
    entries = []
    for row in rows:
        name = stem_of(row.path) if counts[stem_of(row.path)] == 1 else f"{row.patient}/{row.path.name}"
        seen[name] += 1
        name += f"#{seen[name]}" * (seen[name] > 1)
        entries.append(Entry(name, row.patient, partial(read_file, row.path.absolute(), row.options), row.site))
    return entries
