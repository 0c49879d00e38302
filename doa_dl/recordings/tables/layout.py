"""Tables as people save them. Recordings, label files and manifests all come through here."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from pathlib import Path

import pandas as pd

from doa_dl.errors import NoRowsError, UserError, require
from doa_dl.recordings import limits
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.names import distinct_labels
from doa_dl.recordings.tables.options import TableOptions
from doa_dl.recordings.tables.parquet import parquet_as_csv
from doa_dl.recordings.tables.preamble import COMMENT_STARTS, is_comment, is_comment_line, stated_rate
from doa_dl.recordings.tables.text import bounded_lines, encoding_of, open_text
from doa_dl.recordings.tables.workbook import sheet_as_csv

ANY_HEADINGS = ("",)  # the header is then the first row that is as full as most
_HEAD_LINES = 400
_HEAD_ROWS = 2000
_MAX_ROWS = 100_000  # of a table of words
_CHUNK_CELLS = 500_000
_DELIMITERS = ("\t", ";", "|", ",", " ")  # in order of preference: a comma may also be a decimal mark
_VALUE = re.compile(
    r"[-+−(]?[\d.,][\d.,:/\s+\-eETZ]*([AaPp][Mm]|s|secs?|seconds?|mins?|minutes?|h|hours?)?|(?i:nan|na|[-+]?inf)"
)


@dataclass(frozen=True)
class Table:
    """A table's layout. Its cells are read as text, chunk by chunk, so that memory stays bounded."""

    path: Path
    encoding: str
    delimiter: str
    headings: list[str]
    units: dict[str, str]
    first_line: int  # of the data, from 1
    has_header: bool
    guessed_encoding: bool
    converted: bytes | None  # a workbook's sheet, or a Parquet file
    of_numbers: bool = True
    stated_sfreq: float | None = None  # by a comment or a title
    other_sheets: tuple[str, ...] = ()
    preamble: tuple[str, ...] = ()  # the lines above the data
    # By line, the rows of words between the header and the first numbers, but for any row of units.
    passed_over: dict[int, dict[str, str]] = field(default_factory=dict)

    def unused(self, used: Collection[str | None], origin: str = "") -> list[str]:
        """Its other columns and sheets, as `Contents.unused` lists them. `origin` names a file beside the EEG."""
        parts = [
            f"column {heading}" for heading in self.headings if heading not in used and not self._is_padding(heading)
        ]
        return [
            f"{part} of {origin}" if origin else part
            for part in (*parts, *(f"sheet {name}" for name in self.other_sheets))
        ]

    def _is_padding(self, heading: str) -> bool:
        """A delimiter at the end of each line makes a column with no name and no content."""
        is_unnamed = heading == f"column{self.headings.index(heading) + 1}"
        return is_unnamed and not self.head[heading].str.strip().any()

    @cached_property
    def head(self) -> pd.DataFrame:
        """The first of its `chunks`, which every question about its columns looks at."""
        first = next(self.chunks(_HEAD_ROWS), None)
        return pd.DataFrame(columns=self.headings, dtype=object) if first is None else first

    def chunks(self, rows_at_once: int | None = None) -> Iterator[pd.DataFrame]:
        """The rows as text, indexed by their line number."""
        width = len(self.headings)
        with open_text(self.path, self.encoding, self.converted) as file:
            lines: Iterator[str] = islice(bounded_lines(file), self.first_line - 1, None)
            if self.of_numbers:
                lines = ("#" if text[:1] in COMMENT_STARTS and is_comment_line(text) else text for text in lines)
            reader = _rows(lines, self.delimiter)
            line = self.first_line
            while rows := list(islice(reader, rows_at_once or _CHUNK_CELLS // width + 1)):
                if set(map(len, rows)) != {width}:
                    rows = [self._fitted(row, line + place) for place, row in enumerate(rows)]
                yield pd.DataFrame(rows, range(line, line + len(rows)), self.headings, dtype=object)
                line += len(rows)
                limits.check_count(line)

    def _fitted(self, row: list[str], line: int) -> list[str]:
        width = len(self.headings)
        require(
            not "".join(row[width:]).strip() or is_comment(row[0]),
            f"line {line} has {len(row)} cells, but the header has {width}",
        )
        return (row + [""] * width)[:width]


def _rows(lines: Iterator[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = map(str.strip, lines)
    try:
        yield from csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    except csv.Error as error:
        raise UserError(f"is no table ({error}): is a quotation mark left open?") from error


def cells_of(line: str, delimiter: str) -> list[str]:
    """Split one line."""
    return next(_rows(iter([line]), delimiter), [])


def holds_value(row: list[str]) -> bool:
    """Tell whether any cell is a number or a time, as those of a header are not."""
    return any(_VALUE.fullmatch(cell) for cell in _filled(row))


def _filled(row: list[str]) -> list[str]:
    return [cell.strip() for cell in row if cell.strip()]


def delimiter_of(lines: list[str]) -> str:
    """The first that splits most of the last lines alike, into as many cells as some line of names has."""
    for delimiter in _DELIMITERS:
        rows = [row for line in lines for row in _rows(iter([line]), delimiter) if _filled(row)]
        if not rows:
            break
        split = [row for row in rows[len(rows) // 2 :] if len(row) > 1]
        if len(split) >= max(1, 0.6 * (len(rows) - len(rows) // 2)):
            worded = [row for row in rows if not holds_value(row)]
            # In one column of decimal commas, the heading alone has no comma.
            if delimiter != "," or not worded or any(len(row) > 1 for row in worded):
                return delimiter
    return "\t"


def open_table(path: Path, options: TableOptions, key_headings: tuple[str, ...] = (), sheet: int = 0) -> Table:
    """Find the encoding, the delimiter, the header and any row of units.

    In a table of numbers the header is the last row of words above them. A table of words, such as a
    manifest, gives `key_headings`, one of which its header must hold, or `ANY_HEADINGS`. `sheet` is the place of
    a workbook's sheet.
    """
    converted, other_sheets = sheet_as_csv(path, sheet) if path.suffix.lower() in (".xlsx", ".xlsm") else (None, [])
    converted = parquet_as_csv(path) if path.suffix.lower() == ".parquet" else converted
    encoding, guessed = ("utf-8", False) if converted else encoding_of(path, options.encoding)
    with open_text(path, encoding, converted) as file:
        lines = list(islice(bounded_lines(file), _HEAD_LINES))
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None
    delimiter = "," if converted else declared[1] if declared else delimiter_of(_without_remarks(lines, key_headings))
    table = _table_of(lines, delimiter, key_headings)
    return replace(
        table,
        path=path,
        encoding=encoding,
        guessed_encoding=guessed,
        converted=converted,
        other_sheets=tuple(other_sheets),
    )


def table_of_lines(lines: list[str], delimiter: str) -> Table:
    """Lay out a table of numbers that is held in memory, as `open_table` does a file."""
    table = _table_of(lines[:_HEAD_LINES], delimiter, ())
    return replace(table, converted="\n".join(lines).encode())


def _without_remarks(lines: list[str], key_headings: tuple[str, ...]) -> list[str]:
    is_remark = is_comment if key_headings else is_comment_line
    return ["" if is_remark(line.lstrip('"')) or line.lstrip('"').startswith("sep=") else line for line in lines]


def _table_of(written: list[str], delimiter: str, key_headings: tuple[str, ...]) -> Table:
    """All that the first lines say. Where they came from is left open."""
    lines = _without_remarks(written, key_headings)
    rows = [cells_of(line, delimiter) for line in lines]
    require(any(map(_filled, rows)), "is empty")

    header, data = _header_of_words(rows, key_headings) if key_headings else _header_of_numbers(rows)
    if header is None and data and (commented := _commented_header(written[data - 1], delimiter, rows[data])):
        header, rows[data - 1] = data - 1, commented
    cells = [cell.strip() for cell in (rows[header] if header is not None else [""] * len(rows[data]))]
    headings = distinct_labels([cell or f"column{place + 1}" for place, cell in enumerate(cells)])
    units = {heading: names.split_unit(heading)[1] for heading in headings}
    passed_over = {}
    for place in range(header + 1, data) if header is not None else []:
        row = rows[place]
        if _filled(row) and row != rows[header or 0] and not _is_units(row):
            passed_over[place + 1] = dict(zip(headings, row, strict=False))
        for heading, cell in zip(headings, row, strict=False):
            units[heading] = names.known_unit(cell) or units[heading] or cell.strip("()[]- ")
    return Table(
        path=Path(),
        encoding="utf-8",
        delimiter=delimiter,
        headings=headings,
        units=units,
        first_line=data + 1,
        has_header=header is not None,
        guessed_encoding=False,
        converted=None,
        of_numbers=not key_headings,
        stated_sfreq=stated_rate(written[:data]),
        preamble=tuple(written[:data]),
        passed_over=passed_over,
    )


def _commented_header(line: str, delimiter: str, first_row: list[str]) -> list[str] | None:
    """As NumPy's `savetxt` writes one."""
    row = cells_of(line.lstrip("#%/!;* "), delimiter)
    fits = len(row) == len(first_row) and not any(
        _VALUE.fullmatch(cell) or len(cell.split()) > 3 for cell in _filled(row)
    )
    return row if fits and _looks_like_header(row, 0)[0] and (len(row) > 1 or len(row[0].split()) == 1) else None


def _header_of_words(rows: list[list[str]], key_headings: tuple[str, ...]) -> tuple[int, int]:
    if key_headings == ANY_HEADINGS:
        sizes = [len(_filled(row)) for row in rows]
        usual = Counter(filter(None, sizes)).most_common(1)[0][0]
        header = next(place for place, size in enumerate(sizes) if size >= max(usual - 1, min(usual, 2)))
        return header, header + 1
    for place, row in enumerate(rows):
        if any(names.key_of(cell).replace("_", "") in key_headings for cell in row):
            return place, place + 1
    raise UserError(f"has no header with a column named {key_headings[0]}")


def _header_of_numbers(rows: list[list[str]]) -> tuple[int | None, int]:
    numeric = [place for place, row in enumerate(rows) if holds_value(row)]
    if not numeric:
        raise NoRowsError("has no rows of numbers")
    width = Counter(len(_filled(rows[place])) for place in numeric).most_common(1)[0][0]
    # A title may hold a number too ("Rate,128"), so look for the last row of words before the body.
    body = numeric[len(numeric) // 2]
    worded = [place for place in range(body) if place not in numeric and _filled(rows[place])]
    worded = [place for place in worded if len(rows[place]) >= width and not _is_units(rows[place])]
    if not worded:
        return None, numeric[0]
    widest = max(len(_filled(rows[place])) for place in worded)
    full = [place for place in worded if len(_filled(rows[place])) >= min(width, widest)]
    # The first of equal rows, since a header may be repeated; and never a stray row of text in the data.
    header = next(
        place for place in full if rows[place] == rows[max(full, key=lambda at: _looks_like_header(rows[at], at))]
    )
    return header, next(place for place in numeric if place > header)


def _looks_like_header(row: list[str], place: int) -> tuple[bool, int]:
    known = any(re.search(r"time|onset|eeg|bis", cell, re.IGNORECASE) for cell in row)
    return known, place


def _is_units(row: list[str]) -> bool:
    cells = _filled(row)
    return (
        any(map(names.known_unit, cells))
        and all(names.known_unit(cell) or len(cell) <= 4 or cell[0] in "([" or ":" in cell for cell in cells)
        and not any(re.fullmatch(r"(?i)time|eeg|bis|t|fp[12z]", cell) for cell in cells)
    )


def text_rows(table: Table) -> Iterator[tuple[int, dict[str, str]]]:
    """Each row that is neither empty, a comment nor a repeated header, with its line number."""
    for chunk in table.chunks():
        require(chunk.index[-1] <= _MAX_ROWS, f"has more than the limit of {_MAX_ROWS:,} rows")
        for line, *cells in chunk.itertuples(name=None):
            cells = [cell.strip() for cell in cells]
            if any(cells) and not is_comment(cells[0]) and cells != table.headings:
                yield line, dict(zip(table.headings, cells, strict=True))
