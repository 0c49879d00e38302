"""VitalDB as a cohort: whose each case is, and which agent it had."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from doa_dl.cohorts.cohort import Entry
from doa_dl.cohorts.manifest import Row
from doa_dl.errors import NoEegError, NotSelectedError, import_extra, require, warn
from doa_dl.pkpd.covariates import covariates_in
from doa_dl.plugins.parts import built_in_code
from doa_dl.recordings.montage import samples_of
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.reading import checked_file
from doa_dl.recordings.recording import Recording
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.dose_names import drug_of_track
from doa_dl.recordings.tables.layout import open_table, text_rows

CREDIT = (
    "Lee and Jung (2022), VitalDB, a high-fidelity multi-parameter vital signs database in surgical patients "
    "(version 1.0.0), PhysioNet, doi:10.13026/czw8-9p62; described in Lee, Park, Yoon et al. (2022), Sci Data 9:279."
)
CLINICAL_TABLE = "clinical_data.csv"
_LISTS = {"sevoflurane": "sevo", "desflurane": "des", "propofol": "ppf"}
CHOICES = (*names.DRUGS, "volatile", "any")
# Many cases have a track for an agent that was never given, or that shows only spikes.
_MIN_DOSE = 0.3
_MIN_DOSED_S = 120


def is_case(path: Path) -> bool:
    """A case that is there in both forms is read from the one that states its units."""
    if path.suffix.lower() == ".parquet":
        return path.stem.isdigit() and not path.with_suffix(".vital").exists()
    return path.suffix.lower() == ".vital"


def clinical_table(folder: Path) -> Path | None:
    places = (folder / CLINICAL_TABLE, folder.absolute().parent / CLINICAL_TABLE)
    return next((path for path in places if path.is_file()), None)


def clinical_rows(path: Path, options: ReadOptions) -> dict[int, dict[str, str]]:
    """Each case's cells, under headings such as `intraop_ppf`, however the table spells them."""
    with checked_file(path):
        table = open_table(path, options, ("caseid",))
        rows = [{_plain_heading(heading): cell for heading, cell in row.items()} for _, row in text_rows(table)]
        require(
            all(row["caseid"].isdigit() and row.get("subjectid") for row in rows),
            "needs a whole caseid and a subjectid on every row",
        )
        return {int(row["caseid"]): row for row in rows}


def _plain_heading(heading: str) -> str:
    key = names.key_of(heading)
    joined = key.replace("_", "")
    return joined if joined in ("caseid", "subjectid", "anetype") else key


def rows_of_cases(folder: Path, files: list[Path], options: ReadOptions) -> list[Row]:
    """Some patients had several operations, and only the clinical table says which. Without it, a file is a patient."""
    table = clinical_table(folder)
    if table is None:
        warn(f"{folder}: has no {CLINICAL_TABLE}, so each file is taken as a patient of its own")
        return [Row(file, file.stem, options) for file in files]
    cases = clinical_rows(table, options)
    unknown = [file.name for file in files if not file.stem.isdigit() or int(file.stem) not in cases]
    require(not unknown, f"{CLINICAL_TABLE} has no caseid for {', '.join(unknown)}")
    about = {file: cases[int(file.stem)] for file in files}
    return [Row(file, f"subject{row['subjectid']}", options, None, covariates_in(row)) for file, row in about.items()]


def agents_given(recording: Recording) -> set[str]:
    given, has_estimate = set(), "propofol" in map(names.role_of, recording.tracks)
    for heading, track in recording.tracks.items():
        role = names.role_of(heading) or (None if has_estimate else drug_of_track(heading))
        if role in names.AGENTS and len(track.time_s) > 1:
            dosed_s = (track.values >= _MIN_DOSE).sum() * np.median(np.diff(track.time_s))
            given |= {role} if role and dosed_s >= _MIN_DOSED_S else set()
    return given


def load_case(load: Callable[[], Recording], agent: str) -> Recording:
    """Read a case, unless it has no EEG, a constant one, or was not maintained with `agent` alone.

    Most that were kept asleep with gas began with a bolus of propofol, which the label allows for.
    """
    try:
        recording = load()
    except NoEegError as error:
        raise NotSelectedError(str(error).partition(": choose")[0]) from error
    present = (eeg_uv[np.isfinite(eeg_uv)] for eeg_uv in samples_of(recording).values())
    if not any(len(own) and own.min() < own.max() for own in present):
        raise NotSelectedError(f"{recording.source}: its EEG track is constant")
    given, agent = agents_given(recording), "propofol" if agent == "remifentanil" else agent
    if agent != "any" and not (given and "propofol" not in given if agent == "volatile" else given == {agent}):
        raise NotSelectedError(
            f"{recording.source}: was maintained with {' and '.join(sorted(given)) or 'no agent'}, not {agent} alone"
        )
    return recording


def selecting(entry: Entry, agent: str) -> Entry:
    """The entry, read through `load_case`."""
    return replace(entry, load=partial(load_case, entry.load, agent), key=entry.key and partial(_key, entry.key, agent))


def _key(of_file: Callable[[], str | None], agent: str) -> str | None:
    return (key := of_file()) and f"{key} {agent} {built_in_code(__name__).sha256}"


def likeliest_first(cases: list[int], agent: str) -> tuple[list[int], list[int]]:
    """The cases that the vitaldb package lists with BIS and `agent`, those with no other agent first; and the rest."""
    package = import_extra("vitaldb", "vital")
    by_agent: dict[str, set[int]] = {name: getattr(package, f"caseids_{key}", set()) for name, key in _LISTS.items()}
    if agent == "volatile":
        by_agent[agent] = by_agent.pop("sevoflurane") | by_agent.pop("desflurane")
    fitting: set[int] = getattr(package, "caseids_bis", set()) & (set(cases) if agent == "any" else by_agent[agent])
    mixed = set().union(*(listed for name, listed in by_agent.items() if agent not in (name, "any")))
    listed = sorted((case for case in cases if case in fitting), key=lambda case: case in mixed)
    return listed, [case for case in cases if case not in fitting]
