"""A table that lists a cohort: a file and a patient on each row, and any settings for reading it."""

import difflib
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from doa_dl.errors import UserError, prefix_errors, require, warn
from doa_dl.pkpd.covariates import covariates_in, is_covariate
from doa_dl.recordings.label_files import KINDS, TABLE_SUFFIXES, is_table, stem_of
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


class Row(NamedTuple):
    path: Path
    patient: str
    options: ReadOptions
    site: str | None = None
    covariates: dict[str, str] | None = None
    cells: dict[str, str] | None = None  # all that the cohort's table says of it, by heading


class Listing(NamedTuple):
    rows: list[Row]
    unused: list[str]


def is_manifest(path: Path, options: ReadOptions) -> bool:
    if not path.name.lower().endswith(TABLE_SUFFIXES):
        return False
    try:
        with checked_file(path):
            headings = open_table(path, options, _ALIASES["file"]).headings
    except UserError:
        return False
    # A title above a recording may hold the word "file" too.
    return (
        any(_word(heading) in (*_ALIASES["patient"], *KEYS) for heading in headings) or "manifest" in path.name.lower()
    )


def lists_patients(path: Path, options: ReadOptions) -> bool:
    """Whether it has a column that names patients, with another on each row. However long, that is no recording."""
    with suppress(UserError), checked_file(path):
        table = open_table(path, options, (*_ALIASES["patient"], *KEYS)) if is_table(path) else None
        cells = [row for _, row in islice(text_rows(table), 50)] if table else []
        keys = [heading for heading in cells[0] if _word(heading) in (*_ALIASES["patient"], *KEYS)] if cells else []
        # A column of row numbers may be called id too, so it must also say something of a patient.
        is_about = table and any(map(is_covariate, table.headings))
        return bool(is_about) and any(len({row[key] for row in cells}) == len(cells) for key in keys)
    return False


def read_manifest(path: Path, defaults: ReadOptions) -> Listing:
    """Paths are relative to the manifest. Columns that mean nothing here are listed as unused."""
    with checked_file(path):
        table = open_table(path, defaults, _ALIASES["file"])
        keys = {heading: _key(heading) for heading in table.headings}
        if "patient" not in keys.values():
            keys |= dict.fromkeys([heading for heading in keys if _word(heading) in KEYS][:1], "patient")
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
                    row = _row(settings, path.parent, defaults, table.guessed_encoding)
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


def described_by(path: Path, rows: list[Row], defaults: ReadOptions) -> Listing | None:
    """The `rows` with what a table of patients says of each. None unless one of its columns names most of them."""
    named = {_spelling(name): row.patient for row in rows for name in (row.path.name, stem_of(row.path), row.patient)}
    for key_headings in (*_ALIASES["patient"], *KEYS), ():
        with suppress(UserError), checked_file(path):
            table = open_table(path, defaults, key_headings)
            cells = [own for _, own in islice(text_rows(table), 10 * len(rows) + 1000)]
            found = {
                heading: {named.get(_spelling(own[heading])) for own in cells} - {None} for heading in table.headings
            }
            key = max(found, key=lambda heading: len(found[heading]))
            listed = [_spelling(own[key]) for own in cells]
            if 2 * len(found[key]) >= len(set(named.values())) and len(set(listed)) == len(listed):
                break
    else:
        return None
    by_name, described = dict(zip(listed, cells, strict=True)), []
    with checked_file(path):
        keys = {heading: _key(heading) for heading in table.headings}
        keys = {heading: own for heading, own in keys.items() if own not in (None, "file", "patient")}
        for row in rows:
            spellings = map(_spelling, (row.path.name, stem_of(row.path), row.patient))
            about = next((by_name[name] for name in spellings if name in by_name), {})
            settings = {str(keys[heading]): cell for heading, cell in about.items() if cell and heading in keys}
            own = _row(settings | {"file": "", "patient": row.patient}, path.parent, row.options, False)
            described.append(own._replace(path=row.path, covariates=covariates_in(about), cells=dict(about)))
    strangers = [f"the row of {own[key]} in {path.name}" for own in cells if _spelling(own[key]) not in named]
    return Listing(described, table.unused([key, *keys, *filter(is_covariate, table.headings)], path.name) + strangers)


def _spelling(patient: str) -> str:
    return " ".join(patient.casefold().split()).lstrip("0")


def _word(heading: str) -> str:
    return names.key_of(heading).split("#")[0].replace("_", "")


def _key(heading: str) -> str | None:
    word = _word(heading)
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


def _row(settings: dict[str, str], folder: Path, defaults: ReadOptions, guessed_encoding: bool) -> Row:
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
