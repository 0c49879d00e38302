"""A list of patients beside their recordings, such as `patients.csv` with the columns `ID` and `arm`.

Its key is the column whose cells name the recordings, with or without leading zeros. A column of row numbers is not
taken for it. If two columns could be the key, or none can, the list is not used, and a doubt says why. A patient may
have several rows, and there may be several lists or sheets: a value that they disagree on is left empty.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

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
    unused, doubts, used = [], [], []
    for path in paths:
        refusals = []
        for sheet in _sheets(path, options):
            try:
                key, match = _find_key(sheet, recordings)
            except UserError as error:
                refusals.append((sheet, f"{sheet.name} is not used, since {error}"))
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
            unused += [sheet.name for sheet, _ in refusals]
        doubts += [doubt for sheet, doubt in refusals if _looks_like_list(sheet)]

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
                rows = [cells for _, cells in islice(text_rows(table), _MOST_ROWS)]
                yield _Sheet(f"sheet {place + 1} of {path.name}" if table.other_sheets else path.name, table, rows)
                if place == len(table.other_sheets):
                    return
                break


def _looks_like_list(sheet: _Sheet) -> bool:
    return any(word_of(heading) in PATIENT_HEADINGS or is_covariate(heading) for heading in sheet.table.headings)


def _find_key(sheet: _Sheet, recordings: list[Row]) -> tuple[str, Match]:
    """The column that names the recordings, and the rows that it gives each."""
    matches = {heading: _match([row[heading] for row in sheet.rows], recordings) for heading in sheet.table.headings}
    n_patients = len({row.patient for row in recordings})
    ranks = {}
    for heading, match in matches.items():
        cells = [row[heading] for row in sheet.rows if not is_missing(row[heading])]
        n_matched = len({recordings[place].patient for place in match})
        is_named = word_of(heading) in PATIENT_HEADINGS or _setting(heading) == "file"
        counts_rows = _counts_rows(cells)
        if heading.startswith(("column", "Unnamed")) and counts_rows:
            continue
        # A grade or an age matches files that are numbered by chance, and has some value twice.
        could_be_key = (
            is_named or not all(number_in(cell) is not None for cell in cells) or len(set(cells)) == len(cells)
        )
        if n_matched and could_be_key and not is_covariate(heading) and (is_named or 2 * n_matched >= n_patients):
            ranks[heading] = (is_named or not counts_rows, 2 * n_matched >= n_patients, is_named, n_matched)
    examples = ", ".join(list(dict.fromkeys(row.patient for row in recordings))[:3])
    require(ranks, f"none of its columns ({', '.join(sheet.table.headings)}) names the recordings, such as {examples}")

    best = [heading for heading, rank in ranks.items() if rank[:-1] == max(ranks.values())[:-1]]
    # Of a column of files and one of their patients, the first says more.
    key = min(best, key=lambda heading: (-len(matches[heading]), sum(map(len, matches[heading].values()))))
    for rival in best:
        both = matches[key].keys() & matches[rival].keys()
        require(
            all(set(matches[key][place]) & set(matches[rival][place]) for place in both),
            f"its columns {key} and {rival} could both name the recordings: delete or rename the one that does not",
        )
    named = [heading for heading in sheet.table.headings if word_of(heading) in PATIENT_HEADINGS]
    if named and not ranks[key][0]:
        raise UserError(f"its column {named[0]} does not name the recordings, and {key} only numbers its rows")
    return key, matches[key]


def _counts_rows(cells: list[str]) -> bool:
    numbers = [number_in(cell) for cell in cells]
    return numbers in (list(range(len(cells))), list(range(1, len(cells) + 1)))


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
