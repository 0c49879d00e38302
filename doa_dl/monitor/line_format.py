"""What the lines of a stream hold. The reader of tables decides that from the first few, as it does for a file."""

import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from doa_dl.errors import UserError, require, warn
from doa_dl.recordings.channel_names import choose_channels
from doa_dl.recordings.formats import table_packing as packing
from doa_dl.recordings.formats.delimited import may_be_eeg
from doa_dl.recordings.formats.table_roles import ColumnRoles, by_place, column_roles
from doa_dl.recordings.montage import standing_in
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.clocks import ClockColumn
from doa_dl.recordings.tables.columns import read_columns
from doa_dl.recordings.tables.layout import Table, cells_of, delimiter_of, holds_value, table_of_lines
from doa_dl.recordings.tables.options import names_part
from doa_dl.recordings.tables.preamble import is_comment_line
from doa_dl.recordings.tables.rows import first_rows
from doa_dl.recordings.timing.counters import counter_in

# Control characters, which no table holds, and quotation marks that are left open.
_NOISE = re.compile(r'[\x00-\x08\x0b-\x1f\x7f-\x9f]|^[^"]*"(?:[^"]*"[^"]*")*[^"]*$')
_LONGEST_STEP_S = 0.1  # from line to line; a first column that rises faster counts something else than seconds
_MOST_STEPS_BACK = 0.4  # of a clock that jitters; half of the steps of EEG go down

Terms = list[tuple[int, str]]  # the signs and names of the channels to add up


@dataclass(frozen=True)
class LineFormat:
    """How to read each line of a stream."""

    table: Table  # of its first lines
    roles: ColumnRoles
    n_cells: int  # in a usual line
    decimal: str | None  # point or comma, if the user or those lines say
    sample_columns: dict[str, list[str]]  # of each channel that is read
    channels: list[Terms]  # that the model gets
    clocks: list[ClockColumn]
    other_numbers: list[str]  # among which may be a counter, or a clock with no name


def is_noise(line: str) -> bool:
    """Tell whether a line holds what no line of a table does."""
    return bool(_NOISE.search(line))


def rows_of_numbers(lines: list[str], options: ReadOptions) -> list[int]:
    """Return the places of the lines that hold numbers, in as many cells as most such lines do."""
    readable = {place: line for place, line in enumerate(lines) if not (is_noise(line) or is_comment_line(line))}
    delimiter = _delimiter(list(readable.values()), options)
    rows = {place: cells_of(line, delimiter) for place, line in readable.items()}
    widths = {place: len(row) for place, row in rows.items() if holds_value(row)}
    if not widths:
        return []
    usual_width = Counter(reversed(widths.values())).most_common(1)[0][0]
    return [place for place, width in widths.items() if width == usual_width]


def _delimiter(lines: list[str], options: ReadOptions) -> str:
    delimiter = delimiter_of(lines)
    return "\t" if delimiter == "," and options.decimal == "comma" else delimiter


def decide_format(lines: list[str], options: ReadOptions) -> tuple[LineFormat, int]:
    """Decide the format from the first lines, passing over any that are garbled.

    Returns:
        The format, and the place of the first line below the header.
    """
    table, first_line = _table_in(lines, options)
    roles = column_roles(table, options)
    numbers = read_columns(table, options, [], roles.others, None, packing.SHORTEST_STEP_S, roles.key).values
    sample_columns, channels = _channels(table, roles, numbers, options)

    sampled = {heading for headings in sample_columns.values() for heading in headings}
    others = [heading for heading in roles.waves if heading in numbers and heading not in sampled]
    others = [heading for heading in others if table.units[heading] not in names.MICROVOLTS]
    clocks = roles.clocks
    if not clocks and others == table.headings[:1] and _holds_seconds(numbers[others[0]], options):
        clocks = [ClockColumn(others.pop(), named=True, on_wall=False)]
    if options.time_unit and not clocks:
        warn("--time-unit has no effect: standard input has no column of time")
    for name in options.ignore_columns or ():
        if not any(names_part(heading, name) for heading in table.headings):
            warn(f"--ignore-columns {name} has no effect: standard input has no such column")
    n_cells = len(cells_of(lines[rows_of_numbers(lines, options)[-1]], table.delimiter))
    decimal = options.decimal or _decimal_mark("".join(first_rows(table)[list(sampled)].to_numpy().ravel()))
    return LineFormat(table, roles, n_cells, decimal, sample_columns, channels, clocks, others), first_line


def _decimal_mark(text: str) -> str | None:
    if "," not in text and "." not in text:
        return None
    return "comma" if text.count(",") > text.count(".") else "point"


def _table_in(lines: list[str], options: ReadOptions) -> tuple[Table, int]:
    """The table that the header and the sound rows make, and the place of the first line below that header."""
    places = rows_of_numbers(lines, options)
    require(places, "sent no line of numbers")
    delimiter = _delimiter([lines[place] for place in places], options)
    # A title such as "Rate,128" is as wide as a row, and has more words than most.
    n_words = [len(_words(lines[place])) for place in places]
    first_row = next(place for place, count in zip(places, n_words, strict=True) if count <= np.median(n_words))
    rows = [lines[place] for place in places if place >= first_row]
    above = {place: lines[place] for place in range(first_row) if _words(lines[place]) and not is_noise(lines[place])}
    if delimiter == " ":  # a unit in brackets is no column of its own
        above = {place: re.sub(r"\s+(?=[(\[])", "", line) for place, line in above.items()}
    messages = table_of_lines([*above.values(), *rows], delimiter).passed_over  # such as "Connected", under the header
    above = {place: line for number, (place, line) in enumerate(above.items(), start=1) if number not in messages}
    return table_of_lines([*above.values(), *rows], delimiter), max(above, default=-1) + 1


def _words(line: str) -> list[str]:
    """Without the letters that a number or a time may hold, which are all that a cut row has."""
    words = re.findall(r"(?<![\w.])[^\W\d_]+", line)
    return [word for word in words if word.casefold() not in ("nan", "e", "z")]


def _holds_seconds(values: np.ndarray, options: ReadOptions) -> bool:
    """A first column beside the EEG alone is its time, whatever it is called, and however coarse."""
    rows = np.flatnonzero(np.isfinite(values))
    rows = rows[len(rows) // 4 :]  # the first may be cut
    if not len(rows) or counter_in(values[rows]):
        return False
    later = values[rows]
    rises = later[-1] >= later[0] and np.mean(np.diff(later, prepend=later[0]) < 0) < _MOST_STEPS_BACK
    is_in_seconds = np.ptp(later) <= _LONGEST_STEP_S * np.ptp(rows)
    return options.time_column is None and bool(rises and (options.time_unit or is_in_seconds))


def _channels(
    table: Table, roles: ColumnRoles, numbers: dict[str, np.ndarray], options: ReadOptions
) -> tuple[dict[str, list[str]], list[Terms]]:
    """The columns of each channel that is read, and the terms of each that the model gets."""
    waves = [heading for heading in roles.waves if heading in numbers]
    if roles.key:
        values = roles.packed or [heading for heading in waves if may_be_eeg(numbers[heading])]
        require(roles.packed or len(values) == 1, "has a row for each channel, and not one column of values")
        keys = packing.distinct_keys(first_rows(table)[roles.key].str.strip(" :").to_numpy())
        offered = {key: values for key in keys if names.role_of(key) is None}
    elif roles.packed:
        offered = {packing.stem_of_heading(roles.packed[0]) if table.has_header else "EEG": roles.packed}
    else:
        offered = {heading: [heading] for heading in waves}
    options = replace(options, channel=options.channel and by_place(options.channel, table))
    try:
        wanted = options.channels or [options.channel]
        channels = [choose_channels(list(offered), name and by_place(name, table)) for name in wanted]
    except UserError:
        unnamed = [name for name in offered if name not in numbers or may_be_eeg(numbers[name])]
        in_order = _in_their_order(list(offered), unnamed, table, options)
        if not in_order:
            raise
        channels = [[(1, name)] for name in in_order]
    return {name: offered[name] for terms in channels for _, name in terms}, channels


def _in_their_order(offered: list[str], like_eeg: list[str], table: Table, options: ReadOptions) -> list[str]:
    """Where no name settles it: the channels, if there are just as many as the model takes, after any time."""
    count = len(options.channels or [""])
    if len(like_eeg) == count:
        chosen = like_eeg
    elif len(table.headings) - count in (0, 1) and len(offered) >= count:
        chosen = offered[-count:]
    else:
        return []
    if options.channels:
        chosen = list(standing_in(chosen, options.channels))
    if table.has_header and options.wanted:
        asked = ", ".join(options.channels or [str(options.channel)])
        warn(f"standard input: has no column {asked}, so {', '.join(chosen)} is read in its place")
    return chosen
