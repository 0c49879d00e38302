"""Finding the recordings that a `data` setting means."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path

from doa_dl.cohorts.cohort import Cohort, Entry, Recordings, as_if_read, cohort_of, with_unlabelled
from doa_dl.cohorts.folders import list_folder, named_entries, visible_files
from doa_dl.cohorts.manifest import Row, read_manifest
from doa_dl.cohorts.public import dose_i, vitaldb
from doa_dl.errors import prefix_errors, require
from doa_dl.locations import download_dir
from doa_dl.recordings.formats import ntuh
from doa_dl.recordings.formats.dose_i import CREDIT as DOSE_I_CREDIT
from doa_dl.recordings.recording import Recording
from doa_dl.recordings.simulation.patient import simulate_patient
from doa_dl.recordings.tables.names import AGENTS
from doa_dl.settings.sections import DataSettings


def open_cohort(data: DataSettings, recordings: Recordings | None = None) -> Cohort:
    """List the cohort that the `data` settings mean, or take these `recordings` in its place.

    Those of `data.unlabelled_path` are added. They are read with the same options, but for those of the labels.
    """
    cohort = _open(data) if recordings is None else as_if_read(cohort_of(recordings), data.reading)
    if data.unlabelled_path is None:
        return cohort
    reading = replace(data.reading, labels=None, events=None, doses=None, start=None)
    return with_unlabelled(cohort, _open(replace(data, name="cohort", path=data.unlabelled_path, reading=reading)))


def _open(data: DataSettings) -> Cohort:
    kind, given, options = data.name, data.path, data.reading
    choices = ", ".join(vitaldb.CHOICES)
    require(data.agent in (None, *vitaldb.CHOICES), f"data.agent must be one of {choices}, got {data.agent!r}")
    if kind == "simulated":
        require(given is None, "data.path needs data=cohort, data=ntuh or data=vitaldb")
        return as_if_read(_simulated(data), options)
    require(
        kind in ("ntuh", "vitaldb", "dose_i", "cohort"),
        f"data.name must be simulated, ntuh, vitaldb, dose_i or cohort, got {kind!r}",
    )
    require(given is not None or kind != "cohort", "data=cohort needs data.path=FOLDER or data.path=MANIFEST")
    path = download_dir(kind) if given is None else Path(given).expanduser()
    with prefix_errors(path):
        fetch = f"doa-dl fetch {kind.replace('_', '-')}"
        require(given is not None or path.exists(), f"no such folder: run `{fetch}`, or set data.path")
        require(path.exists(), "no such folder or file" if kind == "cohort" else "no such folder")
        if kind == "cohort":
            listing = list_folder(path, options) if path.is_dir() else read_manifest(path, options)
            return Cohort(str(path), named_entries(listing.rows), unused=tuple(listing.unused))
        require(path.is_dir(), "is a file, not a folder")
        if kind == "ntuh":
            files = [file for file in visible_files(path.iterdir()) if re.fullmatch(r"(?i)case.*\.mat", file.name)]
            require(files, "holds no case*.mat files")
            options = options.updated({"sfreq": options.sfreq or ntuh.SFREQ})
            return Cohort(str(path), named_entries([Row(file, file.stem, options) for file in files]), ntuh.CREDIT)
        if kind == "dose_i":
            files = list(filter(dose_i.is_case, visible_files(path.rglob("*"))))
            return Cohort(str(path), named_entries(dose_i.rows_of_cases(path, files, options)), DOSE_I_CREDIT)
        files = [file for file in visible_files(path.rglob("*")) if vitaldb.is_case(file)]
        require(files, "holds no .vital files")
        rows = vitaldb.rows_of_cases(path, files, options)
        entries = [vitaldb.selecting(entry, data.agent or "any") for entry in named_entries(rows)]
        return Cohort(str(path), entries, vitaldb.CREDIT if vitaldb.clinical_table(path) else "")


def _simulated_recording(data: DataSettings, number: int, agent: str) -> Recording:
    return simulate_patient(
        data.seed, number, data.minutes, agent=agent, channels=data.reading.channels or ["EEG"]
    ).recording


def _simulated(data: DataSettings) -> Cohort:
    require(data.patients <= 100_000, f"data.patients must be from 1 to 100000, got {data.patients!r}")
    titles = [f"simulated{number + 1:02d}" for number in range(data.patients)]
    agents = {"volatile": AGENTS[:3], "any": AGENTS}.get(str(data.agent), (data.agent or "sevoflurane",))
    require(set(agents) <= set(AGENTS), f"no simulated patient is given {data.agent}")
    entries = [
        Entry(name, name, partial(_simulated_recording, data, number, agents[number % len(agents)]))
        for number, name in enumerate(titles)
    ]
    return Cohort("the simulated cohort", entries)
