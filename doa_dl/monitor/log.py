"""A session's log. An earlier log of its name is never overwritten: it is kept under another, with its events."""

import csv
import math
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import IO

from doa_dl.files import inert, locked, replace
from doa_dl.inference.stream import Reading
from doa_dl.recordings.neighbours import files_starting_with

_LONGEST_HEADER_BYTES = 4096


class Log:
    """CSV, flushed row by row, so that it is whole whenever the program stops."""

    def __init__(self, file: IO[str], columns: Sequence[str]) -> None:
        self.n_rows = 0
        self._file = file
        self._writer = csv.writer(file, lineterminator="\n")
        self._columns = columns
        self._write(columns)

    def add(self, reading: Reading) -> None:
        """Write one row."""
        self._write([_cell(value) for value in reading.outputs(self._columns)])
        self.n_rows += 1

    def _write(self, row: Sequence[str]) -> None:
        self._writer.writerow(row)
        self._file.flush()


def _cell(value: str | float) -> str:
    if isinstance(value, str):
        return inert(value)
    return "" if math.isnan(value) else f"{value:.9g}"


@contextmanager
def log_file(path: Path | None) -> Iterator[IO[str]]:
    """Open the file of a new log, which no other monitor may use meanwhile. With no `path`, it is standard output."""
    if path is None:
        yield sys.stdout
    elif _is_pipe_or_device(path):
        with path.open("w", encoding="utf-8", newline="") as file:
            yield file
    else:
        path.parent.mkdir(parents=True, exist_ok=True)
        with locked(path.with_name(f".{path.name}.lock"), f"{path}: another monitor is writing this log"):
            _keep_earlier(path)
            with path.open("w", encoding="utf-8", newline="") as file:
                yield file


def _is_pipe_or_device(path: Path) -> bool:
    """/dev/stdout passes for a plain file when it is redirected to one."""
    return path.exists() and (not path.is_file() or path.parent.as_posix() in ("/dev", "/dev/fd"))


def holds_readings(path: Path) -> bool:
    """Tell whether a file holds more than the header that a session which failed at its start leaves."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(_LONGEST_HEADER_BYTES)
    return bool(head) and not re.fullmatch(rb"time_s,index,quality,[\w,]+\n", head)


def _keep_earlier(log: Path) -> None:
    """Rename `LOG.csv` and `LOG_events.csv` to `LOG_earlier1.csv` and `LOG_earlier1_events.csv`, or a later number."""
    neighbours = files_starting_with(log.parent, log.stem)
    own_events = re.compile(rf"{re.escape(log.stem)}_events(_\d+)?\.csv")
    earlier = [path for path in neighbours if own_events.fullmatch(path.name)]
    # Beside case.edf, case_events.csv is that recording's, though the log be case.csv.
    if any(path.stem == log.stem and path.name != log.name for path in neighbours):
        earlier = [path for path in earlier if path.name != f"{log.stem}_events.csv"]
    if holds_readings(log):
        earlier.insert(0, log)
    if not earlier:
        return
    stems = (f"{log.stem}_earlier{number}" for number in count(1))
    stem = next(stem for stem in stems if not files_starting_with(log.parent, stem))
    for path in earlier:
        kept = path.with_name(stem + path.name.removeprefix(log.stem))
        replace(path, kept)
        print(f"The earlier {path} is kept as {kept}.", file=sys.stderr, flush=True)
