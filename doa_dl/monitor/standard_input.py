"""Standard input as a source. It takes the lines of any table that could be read as a file.

Beyond that, it needs no header and no unit: a line may be one sample in µV, or its time and the sample. The columns
are decided from the first lines together. A line that does not fit them is dropped, and is a lost sample.
"""

import time
from collections.abc import Iterator

import numpy as np

from doa_dl.errors import require
from doa_dl.monitor.line_format import decide_format, rows_of_numbers
from doa_dl.monitor.line_parser import LineParser
from doa_dl.monitor.lines import arriving_blocks, lines_in
from doa_dl.monitor.placing import Placer
from doa_dl.monitor.source import Notes, Source
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.tables.columns import clock_unit

NAME = "standard input"
# The rows of numbers that decide the columns, by the seconds since the first line: a slow source need send fewer.
_ENOUGH_ROWS_AFTER_S = {0: 400, 1: 64, 10: 8}
_MOST_TITLE_LINES = 100


def open_standard_input(options: ReadOptions, blocks: Iterator[bytes] | None = None) -> Source:
    """Open standard input or, in its place, these `blocks` of bytes."""
    require(options.sfreq, "does not say its sampling rate: give it with --sfreq")
    notes = Notes(NAME)
    batches = lines_in(arriving_blocks() if blocks is None else blocks, options.encoding)
    chunks = _chunks(batches, options, notes)
    return Source(NAME, float(options.sfreq or 0), chunks, channels=options.channels, notes=notes)


def _chunks(batches: Iterator[list[str]], options: ReadOptions, notes: Notes) -> Iterator[np.ndarray]:
    head = _Head(options, notes)
    for lines in batches:
        head.add(lines)
        if head.is_enough():
            break
        yield np.empty(0)
    line_format, first_line = decide_format(head.lines, options)
    stated_hz = line_format.table.stated_sfreq
    if stated_hz and abs(stated_hz / float(options.sfreq or 0) - 1) > 0.01:
        notes.say("rate", f"it states {stated_hz:g} Hz, and is read at the {options.sfreq:g} Hz that was given")
    parser = LineParser(line_format, options, notes)
    clocks = {
        clock.heading: "s" if clock.on_wall else clock_unit(line_format.table, clock, options.time_unit)
        for clock in line_format.clocks
    }
    placer = Placer(parser.parse([]), clocks, options, notes)
    yield from placer.push(parser.parse(head.lines[first_line:]))
    for lines in batches:
        yield from placer.push(parser.parse(lines))
    yield from placer.flush(has_ended=True)


class _Head:
    """The first lines of a stream, until they are enough to decide its columns."""

    def __init__(self, options: ReadOptions, notes: Notes) -> None:
        self.lines: list[str] = []
        self._options = options
        self._notes = notes
        self._n_rows = 0
        self._first_line_at_s = time.monotonic()

    def add(self, lines: list[str]) -> None:
        if not self.lines:
            self._first_line_at_s = time.monotonic()
        if not lines:
            return
        self.lines += lines
        self._n_rows = len(rows_of_numbers(self.lines, self._options))
        is_mostly_garbled = len(self.lines) > _MOST_TITLE_LINES + 4 * self._n_rows
        if is_mostly_garbled:
            # The newest stay, since a header and the first rows may be among them.
            n_dropped = len(self.lines) - _MOST_TITLE_LINES - 2 * self._n_rows
            for line in self.lines[:n_dropped]:
                self._notes.drop(line, "it is no row of numbers")
            del self.lines[:n_dropped]
            self._n_rows = len(rows_of_numbers(self.lines, self._options))

    def is_enough(self) -> bool:
        waited_s = time.monotonic() - self._first_line_at_s
        if waited_s > 2 and 0 == self._n_rows < len(self.lines):
            self._notes.say("dropped", f"no row of numbers has come, only lines such as {self.lines[-1][:60]!a}")
        return any(self._n_rows >= n_rows and waited_s >= after_s for after_s, n_rows in _ENOUGH_ROWS_AFTER_S.items())
