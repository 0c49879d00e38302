"""A table that lists a cohort: a file and a patient on each row, and any settings for reading it."""

import difflib
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from doa_dl.errors import UserError, prefix_errors, require, warn
from doa_dl.pkpd.covariates import covariates_in, is_covariate
from doa_dl.recordings.companions import is_too_short_for_eeg
from doa_dl.recordings.label_files import KINDS, TABLE_SUFFIXES, is_table
from doa_dl.recordings.options import OPTION_NAMES, ReadOptions
from doa_dl.recordings.reading import checked_file
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.layout import open_table, text_rows
from doa_dl.recordings.tables.options import option_hint

_ALIASES = {
    "file": ("file", "path", "filename", "filepath", "recording"),
    "patient": ("patient", "patientid", "subject", "subjectid"),
    "site": ("site",),
    **{name: (name.replace("_", ""),) for name in OPTION_NAMES},
    "labels": ("labels", "labelfile", "labelsfile"),
    "events": ("events", "eventfile", "eventsfile"),
    "doses": ("doses", "dosefile", "dosesfile"),
    "sfreq": ("sfreq", "sfreqhz", "fs", "samplingrate"),
}
# These name the patient only where no column is called so.
KEYS = ("id", "participant", "participantid", "case", "caseid", "studyid", "recordid")
PATIENT_HEADINGS = (*_ALIASES["patient"], *KEYS)


class Row(NamedTuple):
    path: Path
    patient: str
    options: ReadOptions
    site: str | None = None
    covariates: dict[str, str] | None = None
    cells: dict[str, str] | None = None  # all that the cohort's table says of it, by heading
    conflicts: tuple[str, ...] = ()  # the headings under which its rows there disagree, and whose cells are empty


class Listing(NamedTuple):
    rows: list[Row]
    unused: list[str]
    unmatched: tuple[tuple[str, dict[str, str]], ...] = ()  # the ID and cells of each patient with no recording
    doubts: tuple[str, ...] = ()  # of its list of patients


def is_manifest(path: Path, options: ReadOptions) -> bool:
    if not path.name.lower().endswith(TABLE_SUFFIXES):
        return False
    try:
        with checked_file(path):
            headings = open_table(path, options, _ALIASES["file"]).headings
    except UserError:
        return False
    # A title above a recording may hold the word "file" too.
    return any(word_of(heading) in PATIENT_HEADINGS for heading in headings) or "manifest" in path.name.lower()


def lists_patients(path: Path, options: ReadOptions) -> bool:
    """Whether it has a column that names patients, with another on each row. However long, that is no recording."""
    with suppress(UserError), checked_file(path):
        table = open_table(path, options, PATIENT_HEADINGS) if is_table(path) else None
        cells = [row for _, row in islice(text_rows(table), 50)] if table else []
        keys = [heading for heading in cells[0] if word_of(heading) in PATIENT_HEADINGS] if cells else []
        # A column of row numbers may be called id too, so it must also say something of a patient, or be short.
        is_about = table and (any(map(is_covariate, table.headings)) or is_too_short_for_eeg(table))
        return bool(is_about) and any(len({row[key] for row in cells}) == len(cells) for key in keys)
    return False


def read_manifest(path: Path, defaults: ReadOptions) -> Listing:
    """Paths are relative to the manifest. Columns that mean nothing here are listed as unused."""
    with checked_file(path):
        table = open_table(path, defaults, _ALIASES["file"])
        keys = {heading: setting_of(heading) for heading in table.headings}
        if "patient" not in keys.values():
            keys |= dict.fromkeys([heading for heading in keys if word_of(heading) in KEYS][:1], "patient")
        require(
            "patient" in keys.values(),
            f"has no column named patient; its columns are {', '.join(table.headings)}",
        )
        known = [key for key in keys.values() if key]
        require(len(set(known)) == len(known), "has two columns with the same meaning")
        rows, problems = [], []
        for line, cells in text_rows(table):
            settings = {key: cell for heading, cell in cells.items() if cell and (key := keys[heading])}
            try:
                with prefix_errors(f"line {line}"):
                    row = row_of(settings, path.parent, defaults, table.guessed_encoding)
                rows.append(row._replace(covariates=covariates_in(cells), cells=dict(cells)))
            except UserError as error:
                problems.append(str(error))
        require(not problems, "; ".join(problems))
        require(rows, "lists no recordings")
        if table.guessed_encoding and not all(f"{row.patient}{row.site}".isascii() for row in rows):
            warn(f"{path}: is not in UTF-8, so its names were read as Latin-1; else set {option_hint('encoding')}")
        spellings: dict[str, str] = {}
        for row in rows:  # two spellings would put one patient on both sides of a split
            first = spellings.setdefault(_spelling(row.patient), row.patient)
            require(
                first == row.patient,
                f"patients {first!r} and {row.patient!r} differ only in spelling: use one",
            )
        return Listing(rows, table.unused([one for one in keys if keys[one] or is_covariate(one)], path.name))


def _spelling(patient: str) -> str:
    return " ".join(patient.casefold().split()).lstrip("0")


def word_of(heading: str) -> str:
    """Reduce a heading to its letters and digits."""
    return names.key_of(heading).split("#")[0].replace("_", "")


def setting_of(heading: str) -> str | None:
    """Return the setting that a column gives, if any. A heading that is nearly one is refused, or warned of."""
    word = word_of(heading)
    spellings = {spelling: key for key, aliases in _ALIASES.items() for spelling in aliases}
    if word not in spellings and word != "label" and (near := difflib.get_close_matches(word, spellings, 1, 0.87)):
        meant = spellings[near[0]]
        if meant in ("events", "doses"):  # such as "dose", which studies note of each patient
            return None
        advice = f"has a column {heading!r}: rename it to {meant}, or to something less like it"
        # Columns such as "suite" and "amplifier_id" are in use for other things, and must stop nothing.
        require(meant in ("site", "amplifier"), advice)
        warn(f"the manifest {advice}; as it is, it is ignored")
    return spellings.get(word)


def row_of(settings: dict[str, str], folder: Path, defaults: ReadOptions, guessed_encoding: bool) -> Row:
    """Make a row of one line's `settings`. Its paths are relative to `folder`."""
    for key in ("file", "patient"):
        require(key in settings, f"has no {key}")
    path = folder / Path(settings["file"].replace("\\", "/")).expanduser()
    require(
        not guessed_encoding or settings["file"].isascii() or path.exists(),
        f"the table is not in UTF-8, so the name {settings['file']!r} may be misread: set {option_hint('encoding')}",
    )
    for kind in set(KINDS) & set(settings):
        if kind == "labels" or settings[kind].lower().endswith(TABLE_SUFFIXES):
            settings[kind] = str(folder / Path(settings[kind].replace("\\", "/")).expanduser())
        else:  # a count of adverse events, say
            del settings[kind]
    if settings.get("channels", "").isdigit():  # a count of them
        del settings["channels"]
    for key in ("sfreq", "label_offset_s"):
        if "," in settings.get(key, ""):
            require(
                defaults.decimal or len(settings[key].rpartition(",")[2]) != 3,
                f"{key} {settings[key]!r} can be read in two ways: set {option_hint('decimal')}",
            )
            settings[key] = settings[key].replace(",", "" if defaults.decimal == "point" else ".")
    return Row(path, settings["patient"], defaults.updated(settings), settings.get("site"))
