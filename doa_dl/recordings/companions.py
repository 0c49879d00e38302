"""The files that belong to a recording. None of them is a recording of its own.

Beside `p01.edf`, these are `p01.csv`, and `p01_labels`, `p01_bis`, `p01_gas`, `p01_events`, `p01_scores` and
`p01_doses` in any table format. A fault in the last three stops only a label that needs it. An option names any other,
with `{stem}` for the recording's name. Clock times are aligned through the recording's start: give `start` if only one
side has a time zone.
"""

import re
from contextlib import suppress
from pathlib import Path

from doa_dl.errors import NoRowsError, UserError
from doa_dl.recordings.channel_names import choose_channels, is_named_as_eeg
from doa_dl.recordings.formats import bids, mne_raw
from doa_dl.recordings.label_files import JOINTS, is_table, stem_of
from doa_dl.recordings.neighbours import files_starting_with
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.layout import Table, open_table
from doa_dl.recordings.tables.parquet import holds_vital_tracks
from doa_dl.recordings.tables.rows import first_rows

# By a recording's ending, those of the files of its name that its reader opens.
_SAME_NAME = {
    ".r2a": (".h_a", ".t_a", ".spa"),
    ".r4a": (".h_a", ".t_a", ".spa"),
    ".set": (".fdt",),
    ".eeg": (".vhdr", ".ahdr", ".vmrk", ".amrk", ".21e", ".pnt", ".log"),
    ".cdt": (".cdt.dpa", ".cdt.dpo", ".cdt.cef", ".cdt.ceo"),
    ".lay": (".dat",),
}
_HEADER_BYTES = 2**20
_FEWEST_ROWS = 1000  # a shorter table holds under ten seconds of EEG


def parts_of(path: Path) -> set[Path]:
    """The other files that are read with this one, but for its tables of labels. Headers say which, where they can."""
    suffix, parts = path.suffix.lower(), set()
    with suppress(OSError, UserError):  # reading it will say what is wrong
        if suffix == ".hea":
            parts = _wfdb_parts(path)
        elif suffix in (".vhdr", ".ahdr"):
            parts = {path.parent / name.strip() for name in re.findall(r"(?im)^(?:Data|Marker)File=(.+)", _head(path))}
            parts |= {path.with_suffix(".eeg"), path.with_suffix(".vmrk")}
        elif path.name.lower().endswith((".fif", ".fif.gz")):
            parts = {path.parent / name for name in mne_raw.fif_parts(path)}
        elif suffix in _SAME_NAME:
            wanted = {f"{path.stem}{ending}".lower() for ending in _SAME_NAME[suffix]}
            parts = {other for other in files_starting_with(path.parent, path.stem) if other.name.lower() in wanted}
        parts |= set(bids.files_of(path)) if bids.is_recording(path) else set()
    return {part.absolute() for part in parts} - {path.absolute()}


def _head(path: Path) -> str:
    with path.open("rb") as file:
        return file.read(_HEADER_BYTES).decode(errors="replace")


def _wfdb_parts(header: Path, is_segment: bool = False) -> set[Path]:
    """Each line after the first starts with a signal's file or, if the record's name has a /, with a segment."""
    record, *named = [line.split()[0] for line in _head(header).splitlines() if line.strip()[:1] not in ("", "#")] or [
        ""
    ]
    if "/" not in record or is_segment:
        return {header.parent / name for name in named if name != "~"}
    segments = [header.parent / f"{name}.hea" for name in named if name != "~"]
    return set(segments).union(*(_wfdb_parts(segment, True) for segment in segments if segment.is_file()))


def wfdb_header_of(path: Path) -> Path | None:
    """The record that has this `.dat` or `.mat` as its signal file."""
    header = path.with_suffix(".hea")
    named = path.suffix.lower() in (".dat", ".mat") and header.is_file() and path.absolute() in parts_of(header)
    return header if named else None


def is_named_after(other: Path, recording: Path) -> bool:
    starts = tuple(stem_of(recording).casefold() + joint for joint in JOINTS)
    return other != recording and other.name.casefold().startswith(starts)


def is_too_short_for_eeg(table: Table) -> bool:
    """Tell whether a table has too few values to be a recording, by row or by column."""
    n_rows = len(first_rows(table))
    return n_rows < _FEWEST_ROWS and n_rows * len(table.headings) < 10 * _FEWEST_ROWS


def holds_no_eeg(path: Path, options: ReadOptions) -> bool:
    """Whether this is a short table with no column like EEG: notes, checksums or a list. In doubt, it is not."""
    try:
        if not is_table(path) or (path.suffix.lower() == ".parquet" and holds_vital_tracks(path)):
            return False
        table = open_table(path, options)
        if not is_too_short_for_eeg(table):
            return False
    except NoRowsError:
        return path.suffix.lower() == ".xlsx" or not is_named_as_eeg(_head(path).partition("\n")[0])
    except Exception:  # whatever is wrong with it, reading it as a recording will say
        return False
    with suppress(UserError):
        return not (options.wanted and choose_channels(table.headings, options.wanted)) and _unlike_eeg(table.units)
    return _unlike_eeg(table.units)


def _unlike_eeg(units: dict[str, str]) -> bool:
    return not any(is_named_as_eeg(heading) or unit in names.MICROVOLTS for heading, unit in units.items())
