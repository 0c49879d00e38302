"""From the lines of a stream to rows of samples and stamps. A line that does not fit is dropped, and stops nothing."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from doa_dl.errors import UserError, require
from doa_dl.monitor.line_format import LineFormat, is_noise
from doa_dl.monitor.placing import Rows
from doa_dl.monitor.source import Notes
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.layout import cells_of
from doa_dl.recordings.tables.numbers import MISSING, NumberReader
from doa_dl.recordings.tables.options import TableOptions
from doa_dl.recordings.tables.preamble import is_comment_line
from doa_dl.recordings.tables.times import DAY_S, is_moment, moment_fields, past_midnights
from doa_dl.recordings.tables.unit_columns import OTHER_UNIT, microvolts_of, unit_column_of

Cells = Mapping[str, str]


class _Row(NamedTuple):
    stamps: list[float | str]  # text for a wall clock
    samples_uv: dict[str, list[float]]  # of each channel
    garbled_before: int


class LineParser:
    """Reads the lines of one stream, in their order."""

    def __init__(self, line_format: LineFormat, options: ReadOptions, notes: Notes) -> None:
        self._format = line_format
        self._notes = notes
        table = line_format.table
        self._sample_reader = NumberReader("", table, TableOptions(decimal=line_format.decimal))
        self._timed = [*(clock.heading for clock in line_format.clocks), *line_format.other_numbers]
        self._stamp_readers = {heading: NumberReader(heading, table, options, of_time=True) for heading in self._timed}
        self._on_wall = {clock.heading for clock in line_format.clocks if clock.on_wall}
        self._latest_s: dict[str, float] = {}  # of each wall clock
        self._scales_uv: dict[str, float] = {}
        self._unit_columns: dict[str, str | None] = {}
        for name, (heading, *_) in line_format.sample_columns.items():
            stated = "" if table.units[heading].isdigit() else table.units[heading]  # ch[0] states none
            unit = names.require_unit(options.unit or stated or "uV", names.MICROVOLTS, "--unit")
            self._scales_uv[name] = names.MICROVOLTS[unit]
            unit_column = unit_column_of(heading, table.headings, line_format.roles.units)
            self._unit_columns[name] = None if options.unit else unit_column
        self._garbled = 0
        self._previous: Cells = {}
        self._unfinished: _Row | None = None  # where each channel has a line of its own

    def parse(self, lines: list[str]) -> Rows:
        """Read the next lines. Comments, repeated headers and lines of events are passed over."""
        rows = []
        for line in lines:
            try:
                row = self._row(line)
            except UserError as error:
                self._notes.drop(line, str(error))
                self._garbled += 1
                continue
            if row is not None:
                rows.append(row)
        stamps = {}
        for place, heading in enumerate(self._timed):
            cells = [row.stamps[place] for row in rows]
            stamps[heading] = self._wall_seconds(heading, cells) if heading in self._on_wall else np.array(cells)
        shape = (len(rows), len(self._format.roles.packed) or 1)
        channels_uv = [
            sum(sign * np.reshape([row.samples_uv[name] for row in rows], shape) for sign, name in terms)
            for terms in self._format.channels
        ]
        return Rows(np.stack(channels_uv, axis=1), stamps, np.array([row.garbled_before for row in rows], dtype=int))

    def _row(self, line: str) -> _Row | None:
        cells = self._cells(line)
        if cells is None:
            return None
        sample_columns = self._format.sample_columns
        if key_column := self._format.roles.key:
            key = cells[key_column].strip(" :")
            if key not in sample_columns:
                return None
            sample_columns = {key: sample_columns[key]}
        if self._is_event(cells, sample_columns):
            return None
        samples_uv = {name: self._samples_uv(name, cells) for name in sample_columns}
        row = _Row([self._stamp(heading, cells[heading]) for heading in self._timed], samples_uv, self._garbled)
        self._garbled = 0
        self._previous = cells
        return self._with_other_channels(row) if key_column else row

    def _cells(self, line: str) -> Cells | None:
        table = self._format.table
        require(not is_noise(line), "it is no text")
        if is_comment_line(line):
            return None
        cells = [cell.strip() for cell in cells_of(line, table.delimiter)]
        if cells == table.headings:
            return None
        n_headings = len(table.headings)
        fits = len(cells) >= self._format.n_cells and not any(cells[n_headings:])
        require(fits, f"others have {self._format.n_cells} cells, and it has {len(cells)}")
        return dict(zip(table.headings, cells + [""] * n_headings, strict=False))

    def _is_event(self, cells: Cells, sample_columns: Mapping[str, list[str]]) -> bool:
        """It has no sample, and fills a column that a line of samples leaves empty."""
        if any(cells[heading] for headings in sample_columns.values() for heading in headings):
            return False
        return any(cells[heading] and self._previous.get(heading) == "" for heading in self._format.roles.others)

    def _samples_uv(self, name: str, cells: Cells) -> list[float]:
        unit_column = self._unit_columns[name]
        if unit_column and cells[unit_column]:
            scale_uv = microvolts_of(cells[unit_column])
            require(scale_uv != OTHER_UNIT, "its unit is no voltage")
            self._scales_uv[name] = scale_uv
        values = [_number(cells[heading], self._sample_reader) for heading in self._format.sample_columns[name]]
        return [self._scales_uv[name] * value for value in values]

    def _stamp(self, heading: str, cell: str) -> float | str:
        if heading in self._on_wall:
            require(cell.casefold() in MISSING or is_moment(cell), "its time cannot be read")
            return cell
        try:
            return _number(cell, self._stamp_readers[heading])
        except UserError:
            if heading in self._format.other_numbers:  # it may be another sensor's, which must cost no EEG
                return np.nan
            raise

    def _with_other_channels(self, row: _Row) -> _Row | None:
        """Join the lines of one moment's channels. One that is incomplete when the next begins is lost."""
        earlier = self._unfinished
        if earlier is not None and earlier.samples_uv.keys().isdisjoint(row.samples_uv):
            row = earlier._replace(samples_uv=earlier.samples_uv | row.samples_uv)
        elif earlier is not None:
            self._notes.drop(", ".join(earlier.samples_uv), "the other channels did not follow it")
        is_whole = len(row.samples_uv) == len(self._format.sample_columns)
        self._unfinished = None if is_whole else row
        return row if is_whole else None

    def _wall_seconds(self, heading: str, cells: list[float | str]) -> np.ndarray:
        """Seconds since the first midnight. A stream has no use for the date, and so no doubt about its order."""
        if not cells:
            return np.empty(0)
        fields = moment_fields(pd.Series(cells, dtype=object))
        seconds = (fields[:, 3] - np.nan_to_num(fields[:, 4])) % DAY_S
        stamped = np.isfinite(seconds)
        if stamped.any():
            days, latest_s = divmod(self._latest_s.get(heading, seconds[stamped][0]), DAY_S)
            seconds[stamped] = DAY_S * days + past_midnights(np.append(latest_s, seconds[stamped]))[1:]
            self._latest_s[heading] = seconds[stamped][-1]
        return seconds


def _number(cell: str, reader: NumberReader) -> float:
    try:
        return reader.number(cell, 0)
    except UserError:
        raise UserError("a cell of it is no number") from None
