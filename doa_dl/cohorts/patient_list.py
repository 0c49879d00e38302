"""A list of patients beside their recordings, such as `patients.csv` with the columns `ID` and `arm`.

Its key is the column whose cells name the recordings, with or without leading zeros. A column that may only number the
rows is taken for it last, and with a doubt. If two columns could be the key, or none can, the list is not used, and a
doubt says why. A patient may have several rows, and there may be several lists or sheets: a value that they disagree
on is left empty.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice, pairwise
from pathlib import Path
from typing import NamedTuple

from doa_dl.cohorts.cells import is_missing, loose_id, number_in
from doa_dl.cohorts.manifest import PATIENT_HEADINGS, Listing, Row, row_of, setting_of, word_of
from doa_dl.cohorts.sites import however_typed
from doa_dl.errors import UserError, require
from doa_dl.pkpd.covariates import covariates_in, is_covariate
from doa_dl.recordings.label_files import stem_of
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.reading import checked_file
from doa_dl.recordings.tables.layout import ANY_HEADINGS, Table, open_table, text_rows

_MOST_ROWS = 100_000
_MOST_SHEETS = 20

Cells = dict[str, str]
Match = dict[int, list[int]]  # the places of a list's rows, by the place of each recording that they name


class _NoKeyError(UserError):
    """Nothing in a table names the recordings, so it may well be no list."""


@dataclass(frozen=True)
class _Sheet:
    """One table, or one sheet of a workbook."""

    name: str
    table: Table
    rows: list[Cells]


def described_by(paths: Sequence[Path], recordings: list[Row], options: ReadOptions) -> tuple[Listing, list[Path]]:
    """Add to the `recordings` what those of these tables say that are lists of their patients.

    Returns:
        The listing, and the tables that were used.
    """
    said: dict[int, list[Cells]] = defaultdict(list)
    unmatched: dict[str, list[Cells]] = defaultdict(list)
    doubts: list[str] = []
    unused, used = [], []
    for path in paths:
        refusals = []
        for sheet in _sheets(path, options):
            try:
                key, match = _find_key(sheet, recordings, doubts)
            except UserError as error:
                refusals.append(sheet.name)
                if _looks_like_list(sheet) or not isinstance(error, _NoKeyError):
                    doubts.append(f"{sheet.name} is not used, since {error}")
                continue
            used.append(path)
            for place, rows in match.items():
                said[place] += [sheet.rows[row] for row in rows]
            matched = {row for rows in match.values() for row in rows}
            for place, cells in enumerate(sheet.rows):
                if place not in matched and not is_missing(cells[key]):
                    unmatched[cells[key]].append(cells)
                    unused.append(f"the row of {cells[key]} in {sheet.name}")
            meaningful = [heading for heading in sheet.table.headings if is_covariate(heading) or _setting(heading)]
            unused += replace(sheet.table, other_sheets=()).unused([key, *meaningful], sheet.name)
        if path in used:
            unused += refusals

    if used:
        recordings = [_described(row, said[place], paths, doubts) for place, row in enumerate(recordings)]
    strangers = tuple((name, _merged(cells)[0]) for name, cells in unmatched.items())
    return Listing(recordings, list(dict.fromkeys(unused)), strangers, tuple(dict.fromkeys(doubts))), used


def _sheets(path: Path, options: ReadOptions) -> Iterator[_Sheet]:
    """Those that can be read. A table that cannot is no list, and is named among the files that are not used."""
    is_workbook = path.suffix.lower() == ".xlsx"
    for place in range(_MOST_SHEETS if is_workbook else 1):
        for headings in (PATIENT_HEADINGS, ANY_HEADINGS):
            with suppress(UserError), checked_file(path):
                table = open_table(path, options, headings, place)
                rows = [cells for _, cells in islice(text_rows(table), _MOST_ROWS) if not _is_footer(cells)]
                yield _Sheet(f"sheet {place + 1} of {path.name}" if table.other_sheets else path.name, table, rows)
                if place == len(table.other_sheets):
                    return
                break


def _is_footer(cells: Cells) -> bool:
    first = next(filter(None, cells.values()))
    return bool(re.fullmatch(r"(?i)(grand )?(totals?|sum|mean|median|average|count)\W*|```\w*", first))


def _looks_like_list(sheet: _Sheet) -> bool:
    return any(word_of(heading) in PATIENT_HEADINGS or is_covariate(heading) for heading in sheet.table.headings)


class _Claim(NamedTuple):
    """A column's claim to be the key. They are compared in this order."""

    is_no_row_number: bool
    names_most: bool
    is_named: bool


def _find_key(sheet: _Sheet, recordings: list[Row], doubts: list[str]) -> tuple[str, Match]:
    """The column that names the recordings, and the rows that it gives each."""
    matches = {heading: _match([row[heading] for row in sheet.rows], recordings) for heading in sheet.table.headings}
    claims = {}
    for heading, match in matches.items():
        if claim := _claim_of(heading, sheet, match, recordings):
            claims[heading] = claim
    if not claims:
        examples = ", ".join(list(dict.fromkeys(row.patient for row in recordings))[:3])
        raise _NoKeyError(
            f"none of its columns ({', '.join(sheet.table.headings)}) names the recordings, such as {examples}: "
            "add a column ID with those names"
        )

    best = [heading for heading, claim in claims.items() if claim == max(claims.values())]
    # Of a column of files and one of their patients, the first says more.
    key = min(best, key=lambda heading: (-len(matches[heading]), sum(map(len, matches[heading].values()))))
    for rival in best:
        require(
            _agree(matches[key], matches[rival]),
            f"its columns {key} and {rival} could both name the recordings: delete or rename the one that does not",
        )
    if not claims[key].is_no_row_number:
        for heading in sheet.table.headings:
            require(
                heading == key or not _is_rival(heading, sheet, matches[key], recordings),
                f"its column {heading} does not name the recordings, and {key} may only number its rows: "
                f"call the one that does ID",
            )
        doubts.append(f"{sheet.name} is matched to the recordings by its column {key}, which may only number its rows")
    return key, matches[key]


def _claim_of(heading: str, sheet: _Sheet, match: Match, recordings: list[Row]) -> _Claim | None:
    cells = [row[heading] for row in sheet.rows if not is_missing(row[heading])]
    n_matched = len({recordings[place].patient for place in match})
    names_most = 2 * n_matched >= len({row.patient for row in recordings})
    is_named = word_of(heading) in PATIENT_HEADINGS or _setting(heading) == "file"
    numbers = [number for number in map(number_in, cells) if number is not None]
    # Rows may have been deleted or filtered out since they were numbered.
    counts_rows = 2 * len(numbers) > len(cells) and all(one < other for one, other in pairwise(numbers))
    # A grade or an age matches files that are numbered by chance, and has some value twice.
    could_be_key = is_named or len(numbers) < len(cells) or len(set(cells)) == len(cells)
    is_index = heading.startswith(("column", "Unnamed")) and counts_rows and numbers[-1] <= len(cells)
    if not n_matched or not could_be_key or is_index or is_covariate(heading) or not (is_named or names_most):
        return None
    return _Claim(is_named or not counts_rows, names_most, is_named)


def _is_rival(heading: str, sheet: _Sheet, by_row_number: Match, recordings: list[Row]) -> bool:
    """Whether a column is called an ID, or holds codes such as S5 whose numbers would match the files otherwise."""
    codes = [re.fullmatch(r"[^\W\d]+\W?(\d+)", row[heading]) for row in sheet.rows]
    numbers = [code[1] if code else "" for code in codes]
    is_code = len(set(numbers)) == len(numbers) and not _agree(by_row_number, _match(numbers, recordings))
    return word_of(heading) in PATIENT_HEADINGS or is_code


def _agree(one: Match, other: Match) -> bool:
    return all(set(one[place]) & set(other[place]) for place in one.keys() & other.keys())


def _match(cells: list[str], recordings: list[Row]) -> Match:
    """Match by a recording's file or else its patient. A looser spelling counts only if no other recording has it."""
    exact, loose = defaultdict(list), defaultdict(list)
    for place, cell in enumerate(cells):
        if not is_missing(cell):
            exact[however_typed(cell)].append(place)
            loose[loose_id(cell)].append(place)
    names = [(row.path.name, stem_of(row.path), row.patient) for row in recordings]
    owners: dict[object, set[str]] = defaultdict(set)
    for row, own in zip(recordings, names, strict=True):
        for name in own:
            owners[however_typed(name)].add(row.patient)
            owners["loosely", loose_id(name)].add(row.patient)
    match = {}
    for place, own in enumerate(names):
        found = [exact[however_typed(name)] for name in own if len(owners[however_typed(name)]) == 1]
        found += [loose[loose_id(name)] for name in own if len(owners["loosely", loose_id(name)]) == 1]
        if any(found):
            match[place] = next(filter(None, found))
    return match


def _merged(rows: list[Cells]) -> tuple[Cells, tuple[str, ...]]:
    """One value under each heading, and the headings under which the rows disagree."""
    values: dict[str, dict[object, str]] = {heading: {} for row in rows for heading in row}
    for row in rows:
        for heading, cell in row.items():
            if cell == "-" or not is_missing(cell):  # a lone minus may be a group beside a plus
                number = number_in(cell)
                values[heading].setdefault(however_typed(cell) if number is None else number, cell)
    conflicts = tuple(heading for heading, found in values.items() if len(found) > 1)
    return {
        heading: next(iter(found.values())) if len(found) == 1 else "" for heading, found in values.items()
    }, conflicts


def _setting(heading: str) -> str | None:
    with suppress(UserError):  # a list has headings of its own, which may be like a setting's
        return setting_of(heading)
    return None


def _described(recording: Row, said: list[Cells], paths: Sequence[Path], doubts: list[str]) -> Row:
    """The recording with its cells, and with any settings for reading it that are among them."""
    cells, conflicts = _merged(said)
    for heading, cell in cells.items():
        setting = _setting(heading)
        if setting in (None, "file", "patient") or is_missing(cell):
            continue
        if setting == "start":
            recording = recording._replace(options=replace(recording.options, listed_start=cell))
            continue
        try:
            settings = {"file": "", "patient": recording.patient, str(setting): cell}
            read = row_of(settings, paths[0].parent, recording.options, guessed_encoding=False)
            recording = recording._replace(options=read.options, site=read.site or recording.site)
        except UserError as error:  # a column Unit may be the ward
            doubts.append(f"the list's column {heading} is not taken for the setting {setting}, since {error}")
    return recording._replace(covariates=covariates_in(cells), cells=cells, conflicts=conflicts)
