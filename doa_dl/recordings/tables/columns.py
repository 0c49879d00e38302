"""Reading a table's columns: its clocks, its numbers, and where the others are filled."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
import pandas as pd

from doa_dl.errors import NoRowsError, UserError
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.clocks import ClockColumn
from doa_dl.recordings.tables.layout import Table
from doa_dl.recordings.tables.numbers import NumberReader
from doa_dl.recordings.tables.options import TableOptions
from doa_dl.recordings.tables.plain import plain_columns
from doa_dl.recordings.tables.rows import data_rows, first_rows
from doa_dl.recordings.tables.times import Times, moment_fields, numeric_times, times_of
from doa_dl.recordings.tables.unit_columns import microvolts_by_row, unit_columns

MAX_EVENTS = 100_000  # a column that changes more often is a signal or a counter


@dataclass
class Columns:
    lines: pd.Index  # of each row in its file; a range takes no memory
    clocks: dict[str, Times] = field(default_factory=dict)
    values: dict[str, np.ndarray] = field(default_factory=dict)
    unreadable: dict[str, str] = field(default_factory=dict)  # why not; an error only for whoever needs the column
    filled: dict[str, np.ndarray] = field(default_factory=dict)  # of the columns of words
    keys: np.ndarray | None = None
    words: dict[str, dict[int, str]] = field(default_factory=dict)  # of the columns of events, by line
    texts: dict[str, dict[int, str]] = field(default_factory=dict)  # each change in the other columns of words
    own_units_s: dict[str, np.ndarray] = field(default_factory=dict)  # of the clocks whose cells state a unit
    scales_uv: dict[str, np.ndarray] = field(default_factory=dict)  # of the columns of voltage units


def read_columns(
    table: Table,
    options: TableOptions,
    clocks: Sequence[ClockColumn],
    wanted: Sequence[str],
    time_unit: str | None,
    shortest_step_s: float,
    key: str | None = None,
    chunks: int | None = None,
    keep_empty: bool | None = None,
) -> Columns:
    """Read the `clocks`, the `wanted` columns as numbers, and the column `key` as text.

    Args:
        table: The layout.
        options: How to read numbers and dates.
        clocks: As `clock_columns` gives them.
        wanted: The other columns.
        time_unit: Of a clock of numbers, whatever its heading says.
        shortest_step_s: As for `numeric_times`.
        key: A column that says whose each row is.
        chunks: Read only so many chunks of rows.
        keep_empty: Whether an empty row counts, as a lost sample. By default it does, unless every row has a time.
    """
    taken = {key, *(heading for clock in clocks for heading in (clock.heading, clock.date_heading))}
    numeric = [
        *(heading for heading in wanted if heading not in taken),
        *(clock.heading for clock in clocks if not clock.on_wall),
    ]
    head = first_rows(table)
    if keep_empty is None:
        keep_empty = not clocks or (head[clocks[0].heading].str.strip() == "").mean() > 0.3
    moments: dict[ClockColumn, list[np.ndarray]] = {clock: [] for clock in clocks if clock.on_wall}
    simple = not (moments or key or chunks or options.decimal == "comma") and bool(numeric)
    # pandas would read True and False as numbers.
    simple = simple and not any(head[heading].str.match("(?i)true|false").any() for heading in numeric)
    if simple and (values := plain_columns(table, numeric, keep_empty)):
        columns = Columns(pd.RangeIndex(table.first_line, table.first_line + len(values[numeric[0]])), values=values)
    else:
        columns = _cell_by_cell(table, options, numeric, clocks, moments, key, keep_empty, chunks)
    unreadable = columns.unreadable
    for clock in (clock for clock in clocks if clock.heading not in unreadable):
        try:
            if clock.on_wall:
                times = times_of(
                    np.concatenate(moments.pop(clock)), options, needs_date=clock is clocks[0] and clock.named
                )
            else:
                times = numeric_times(
                    *_numbers_and_unit(columns, clock.heading, clock_unit(table, clock, time_unit)), shortest_step_s
                )
            columns.clocks[clock.heading] = times
        except UserError as error:
            unreadable[clock.heading] = str(error)
    return columns


def _cell_by_cell(
    table: Table,
    options: TableOptions,
    numeric: Sequence[str],
    clocks: Sequence[ClockColumn],
    moments: dict[ClockColumn, list[np.ndarray]],
    key: str | None,
    keep_empty: bool,
    chunks: int | None,
) -> Columns:
    """For any table. It fills `moments` with the fields of each wall clock."""
    timed = {clock.heading for clock in clocks}
    readers = {heading: NumberReader(heading, table, options, heading in timed) for heading in numeric}
    texts: dict[str, dict[int, str]] = {}
    lines, keys, filled, unreadable = [], [], dict[str, list[np.ndarray]](), {}
    words: dict[str, dict[int, str]] = {heading: {} for heading in numeric if names.is_event_heading(heading)}
    scales_uv: dict[str, list[np.ndarray]] = {heading: [] for heading in unit_columns(table, options)}
    for chunk in islice(table.chunks(), chunks):
        if (chunk := data_rows(chunk, table, keep_empty)).empty:
            continue
        lines.append(chunk.index.to_numpy(np.int32))
        keys += [chunk[key].str.strip(" :").to_numpy()] if key else []
        for heading, parts in scales_uv.items():
            parts.append(microvolts_by_row(chunk[heading]))
        for heading, found in list(words.items()):
            cells = chunk[heading]
            found.update(cells[(cells != "") & (cells != cells.shift())].items())
            if len(found) > MAX_EVENTS:
                del words[heading]
        for clock in list(moments):
            cells = chunk[clock.heading]
            try:
                dated = (
                    (chunk[clock.date_heading] + " " + cells).where(cells != "", "") if clock.date_heading else cells
                )
                moments[clock].append(moment_fields(dated))
            except UserError as error:
                unreadable[clock.heading] = str(error)
                del moments[clock]
        for heading, reader in list(readers.items()):
            try:
                reader.add(chunk[heading])
            except UserError as error:
                unreadable[heading], filled[heading] = (
                    str(error),
                    [~np.isnan(part) for part in readers.pop(heading).parts],
                )
                texts |= {} if heading in words else {heading: {}}
        for heading, found in list(texts.items()):
            cells = chunk[heading].str.strip()
            found.update(cells[(cells != "") & (cells != cells.shift())].items())
            if len(found) > MAX_EVENTS:
                del texts[heading]
        for heading, parts in filled.items():
            parts.append((chunk[heading] != "").to_numpy())
    if not lines:
        raise NoRowsError("has no rows of numbers")

    columns = Columns(
        pd.Index(np.concatenate(lines)), unreadable=unreadable, keys=np.concatenate(keys) if key else None
    )
    columns.words, columns.texts = words, texts
    columns.scales_uv = {heading: np.concatenate(parts) for heading, parts in scales_uv.items()}
    for heading, reader in readers.items():
        if reader.seconds_by_line:
            columns.own_units_s[heading] = pd.Series(reader.seconds_by_line).reindex(columns.lines).to_numpy()
    columns.filled = {heading: np.concatenate(parts) for heading, parts in filled.items()}
    marks = set().union(*(reader.marks for reader in readers.values()))
    for heading in list(readers):
        try:
            columns.values[heading] = readers.pop(heading).finish(marks)
        except UserError as error:
            unreadable[heading] = str(error)
    return columns


def _numbers_and_unit(columns: Columns, heading: str, unit: str | None) -> tuple[np.ndarray, str | None]:
    """Take a clock out of the `values`. A unit in a cell goes before that of its column."""
    numbers, own_s = columns.values.pop(heading), columns.own_units_s.get(heading)
    if own_s is None:
        return numbers, unit
    for line in columns.lines[np.isnan(own_s) & (np.nan_to_num(numbers) != 0)][: unit is None]:
        raise UserError(f"line {line}: its {heading} has no unit, and other lines have one")
    return numbers * np.where(np.isnan(own_s), names.SECONDS[unit or "s"], own_s), "s"


def clock_unit(table: Table, clock: ClockColumn, given: str | None) -> str | None:
    """Return the unit of a clock of numbers: the `given` one, or else that of its heading, if any."""
    if names.counts_minutes_and_seconds(clock.heading) or ":" in table.units[clock.heading]:
        return given or "s"
    unit = given or table.units[clock.heading] or names.known_unit(clock.heading)
    return names.require_unit(unit, names.SECONDS, f"the unit of {clock.heading}") if unit else None


def require_order(seconds: np.ndarray, lines: pd.Index, tolerance_s: float = 0.0) -> None:
    """Refuse a step back of more than `tolerance_s`, with its line. Rows with no time are passed over."""
    if not (stamped := np.isfinite(seconds)).all():
        seconds, lines = seconds[stamped], lines[stamped]
    earlier = np.flatnonzero(seconds[1:] < seconds[:-1])
    for place in earlier[seconds[earlier + 1] < seconds[earlier] - tolerance_s][:1]:
        raise UserError(f"time runs backwards at line {lines[place + 1]}, by {seconds[place] - seconds[place + 1]:g} s")
