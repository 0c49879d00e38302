"""CSV, TSV and their like, gzipped or not; workbooks and Parquet too.

The plainest is `time_s,eeg_uv`. Lost rows and empty cells are gaps. A table may have a title, comments, a row of units,
event rows, semicolons and decimal commas. Units come from headings such as `EEG (µV)` or from a column of units, and a
rate from a comment. A row may hold consecutive samples in numbered columns, unless those are named as electrodes. With
no header, the columns are `column1`, `column2` and so on. Words or decimal commas make it much slower to read.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from doa_dl.errors import UserError, require
from doa_dl.recordings.channel_names import choose_channels
from doa_dl.recordings.channels import Channel, Contents, slow_track
from doa_dl.recordings.events import events_in, has_events
from doa_dl.recordings.formats import table_packing as packing
from doa_dl.recordings.formats.table_clock import SampleRows, looks_like_time, timebase_of
from doa_dl.recordings.formats.table_roles import by_place, column_roles
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.clocks import ClockColumn
from doa_dl.recordings.tables.columns import Columns, read_columns
from doa_dl.recordings.tables.layout import Table, open_table
from doa_dl.recordings.tables.options import option_hint
from doa_dl.recordings.tables.times import Times
from doa_dl.recordings.tables.unit_columns import OTHER_UNIT, unit_column_of
from doa_dl.recordings.text_columns import with_texts_understood

_KYOTO_SFREQ = 128.0


def read(path: Path, options: ReadOptions) -> Contents:
    table = open_table(path, options)
    asked = options.channels or (options.channel,)
    options = replace(
        options,
        channel=options.channel and by_place(options.channel, table),
        channels=options.channels and tuple(by_place(channel, table) for channel in options.channels),
    )
    roles = column_roles(table, options)
    clocks, packed, key, waves = roles.clocks, roles.packed, roles.key, roles.waves
    # Other voltages are further EEG, and not worth their memory.
    known = (
        [] if packed or key or not table.has_header else [name for _, name in choose_channels(waves, options.wanted)]
    )
    wanted = [
        heading for heading in roles.others if heading in known or key or table.units[heading] not in names.MICROVOLTS
    ]
    columns = read_columns(table, options, clocks, [*packed, *wanted], options.time_unit, packing.SHORTEST_STEP_S, key)

    contents = Contents([])
    if packed or key:
        waves, sources = _channels_by_row(table, columns, packed or _value_column(waves, columns), options)
        if packed:
            contents.notes.append(f"each row holds {len(packed)} samples, in {packed[0]} to {packed[-1]}")
    else:
        if not table.has_header and options.wanted is None:
            waves = [name for name in waves if may_be_eeg(columns.values.get(name))] or waves
        sources = {name: ([name], None) for _, name in choose_channels(waves, options.wanted)}
    contents.default_channel = options.channel or next(iter(sources))
    sampled = list(dict.fromkeys(heading for headings, _ in sources.values() for heading in headings))
    _account_for_unreadable(columns, sampled, clocks, contents)
    if options.wanted is None and looks_like_time(columns.values[sampled[0]][:100_000]):
        contents.doubts.append(f"its column {sampled[0]} was taken for the EEG, but rises like a counter")

    rows = _sample_rows(columns, sampled, next(iter(sources.values()))[1], contents)
    slow = {heading: values for heading, values in columns.values.items() if heading not in sampled}
    slow = {heading: values for heading, values in slow.items() if names.role_of(heading) or np.isfinite(values).any()}
    is_kyoto = table.headings == packing.KYOTO_HEADINGS and _in_blocks_of_three_seconds(columns)
    timing = timebase_of(
        SampleRows(
            {heading: replace(times, seconds=times.seconds[rows]) for heading, times in columns.clocks.items()},
            {heading: values[rows] for heading, values in slow.items() if names.role_of(heading) is None},
            columns.lines[rows],
            len(packed) or 1,
            table.stated_sfreq or (_KYOTO_SFREQ if is_kyoto else None),
            table.has_header,
        ),
        options,
        contents,
    )
    timebase = timing.timebase
    samples = {}
    units = {name: table.units[sources[name][0][0]] if name in sources else "" for name in waves}
    read_units = []
    for name, (headings, channel_rows) in sources.items():
        own = rows if channel_rows is None or len(sources) == 1 else channel_rows
        parts = [columns.values[heading][own] for heading in headings]
        unit_column = unit_column_of(headings[0], table.headings, roles.units)
        if unit_column and not options.unit:
            scales_uv = _scales_uv(columns.scales_uv[unit_column][own], unit_column, name, units[name])
            parts = [part * scales_uv for part in parts]
            units[name] = "uV"
            read_units.append(unit_column)
        placed = np.column_stack(parts).ravel() if len(parts) > 1 else parts[0]
        require(
            len(placed) == timebase.lengths.sum(), "its channels have different numbers of rows, and cannot be combined"
        )
        samples[name] = timebase.place(placed)
    # pandas may hold all columns in one block, which a recording keeps alive unless it takes a copy.
    narrow = len(table.headings) <= 2
    titles = {by_place(name, table): name for name in asked if name}  # as they were asked for
    contents.channels = [
        Channel(
            titles.get(name, name),
            timebase.sfreq,
            units[name],
            partial(samples.__getitem__, name),
            needs_copy=not narrow,
        )
        for name in waves
    ]
    # A column that could have been the EEG is a track or a text first, and only else a channel that was not chosen.
    contents.accounted = {*slow, *columns.words, *columns.texts}
    used = [*roles.taken, *sampled, *read_units, *slow, *columns.words]
    used += [name for name in waves if name not in columns.texts]

    if slow or key or columns.texts or has_events(columns):
        time_s = _row_times(timebase.time_s(len(packed) or 1), rows, columns, timing.times)
        contents.events = events_in(columns, time_s)
        contents.tracks = {
            heading: slow_track(time_s, values, table.units[heading]) for heading, values in slow.items()
        }
        for name in filter(
            names.role_of, [] if packed or columns.keys is None else packing.distinct_keys(columns.keys)
        ):
            its = columns.keys == name
            contents.tracks[name] = slow_track(time_s[its], columns.values[sampled[0]][its], names.split_unit(name)[1])
            used.append(name)
        contents.tracks, understood = with_texts_understood(contents.tracks, columns, time_s)
        used += understood
    contents.unused += table.unused(used) + [f"rows of {name}" for name in _keys(columns) if name not in used]
    return contents


def _scales_uv(stated_uv: np.ndarray, unit_column: str, channel: str, unit_of_heading: str) -> np.ndarray:
    """The µV in each row's unit. An empty cell repeats the one above it."""
    hint = f"give the true one with {option_hint('unit')}"
    scales_uv = pd.Series(stated_uv).ffill().bfill().fillna(OTHER_UNIT).to_numpy()
    require((scales_uv != OTHER_UNIT).all(), f"its column {unit_column} has no voltage unit for {channel}: {hint}")
    if unit_of_heading in names.MICROVOLTS:
        require(
            (scales_uv == names.MICROVOLTS[unit_of_heading]).all(),
            f"the heading of {channel} says {unit_of_heading}, and its column {unit_column} another unit: {hint}",
        )
    return scales_uv


def _keys(columns: Columns) -> list[str]:
    return [] if columns.keys is None else packing.distinct_keys(columns.keys)


def may_be_eeg(values: np.ndarray | None) -> bool:
    """Tell whether a column holds numbers that are no clock and no counter."""
    return values is not None and bool(np.isfinite(values).any()) and not looks_like_time(values)


def _value_column(waves: list[str], columns: Columns) -> list[str]:
    numeric = [heading for heading in waves if may_be_eeg(columns.values.get(heading))]
    require(
        len(numeric) == 1, f"has a row for each channel, and not one column of values: {', '.join(numeric) or 'none'}"
    )
    return numeric


def _channels_by_row(
    table: Table, columns: Columns, headings: list[str], options: ReadOptions
) -> tuple[list[str], dict[str, tuple[list[str], np.ndarray | None]]]:
    """All channels; and for each that is chosen, its columns and its rows."""
    if columns.keys is None:
        name = packing.stem_of_heading(headings[0]) if table.has_header else "EEG"
        return [name], {name: (headings, None) for _, name in choose_channels([name], options.wanted)}
    waves = [name for name in packing.distinct_keys(columns.keys) if names.role_of(name) is None]
    # With one channel, the heading of its values names it as well.
    wanted = (
        waves[0]
        if len(waves) == 1 and len(headings) == 1 and options.wanted in (None, headings[0], (headings[0],))
        else options.wanted
    )
    return waves, {name: (headings, np.flatnonzero(columns.keys == name)) for _, name in choose_channels(waves, wanted)}


def _account_for_unreadable(
    columns: Columns, sampled: list[str], clocks: list[ClockColumn], contents: Contents
) -> None:
    timed = {clock.heading: clock for clock in clocks}
    for heading, problem in columns.unreadable.items():
        if heading in sampled or (heading in timed and (clocks[0].heading == heading or not columns.clocks)):
            unnamed = heading in timed and not timed[heading].named
            raise UserError(problem + f" ({option_hint('time_column')} names its clock, or none)" * unnamed)
        if heading in timed:
            contents.doubts.append(f"its column {heading} looks like a clock, and cannot be read: {problem}")
        elif names.role_of(heading):
            contents.label_problem = problem
        elif heading not in columns.words:
            contents.label_problems[heading] = problem


def _sample_rows(
    columns: Columns, sampled: list[str], channel_rows: np.ndarray | None, contents: Contents
) -> np.ndarray | slice:
    """The rows that hold a sample, or stand for a lost one. The others hold an event or a label alone."""
    if channel_rows is not None:
        return channel_rows
    empty = np.logical_and.reduce([np.isnan(columns.values[heading]) for heading in sampled])
    if not empty.any() or empty.all():
        return slice(None)
    aside = np.zeros(len(empty), dtype=bool)
    for filled in columns.filled.values():
        aside |= filled & (filled[~empty].mean() < 0.5)
    for times in list(columns.clocks.values())[:1]:
        # A label may also stand on a lost sample's row, which then keeps its place in time.
        steps_s = np.diff(times.seconds, prepend=np.nan, append=np.nan)
        ahead_s = steps_s[steps_s > 0]
        crowded = np.fmin(steps_s[:-1], steps_s[1:]) < 0.7 * (np.median(ahead_s) if len(ahead_s) else 0)
        for heading, values in columns.values.items():
            aside |= ~np.isnan(values) & crowded & (heading not in sampled and np.isnan(values[~empty]).mean() > 0.5)
    if not (aside := aside & empty).any():
        return slice(None)
    contents.notes.append(f"{aside.sum()} rows hold an event or a label, and no sample")
    return np.flatnonzero(~aside)


def _in_blocks_of_three_seconds(columns: Columns) -> bool:
    """As the logger of that layout writes them. Its rate of 128 Hz cannot be told from 125 in a short file."""
    seconds = next((times.seconds for times in columns.clocks.values()), np.empty(0))
    seconds = seconds if columns.keys is None else seconds[columns.keys == columns.keys[0]]
    stamps_s, sizes = np.unique(seconds, return_counts=True)
    return len(sizes) > 1 and np.median(sizes) == 24 and np.diff(stamps_s).min() == 3


def _row_times(placed_s: np.ndarray, rows: np.ndarray | slice, columns: Columns, believed: Times | None) -> np.ndarray:
    """Each row's time from the first sample. One that holds no sample goes by its stamp, or by the row before."""
    if isinstance(rows, slice):
        return placed_s
    time_s = placed_s[(np.searchsorted(rows, np.arange(len(columns.lines)), side="right") - 1).clip(0)]
    for times in columns.clocks.values() if believed is not None else ():
        stamped = np.isfinite(times.seconds)
        first = stamped[rows].argmax()
        stamped[rows] = False
        time_s[stamped] = times.seconds[stamped] - times.seconds[rows[first]] + placed_s[first]
        break
    return time_s
