"""One monitoring session: pull from the source, log each reading, and keep the page's board up to date."""

import csv
import math
import time
from collections.abc import Sequence
from typing import IO

import numpy as np

from doa_dl.errors import prefix_errors, require
from doa_dl.files import inert
from doa_dl.inference.stream import Reading
from doa_dl.monitor.board import Board
from doa_dl.monitor.monitor import Monitor
from doa_dl.monitor.source import Source
from doa_dl.recordings.channels import PLAUSIBLE_SD_UV

STALL_S = 2.0
_NO_FAULT = ("ok", "unfamiliar", "uncertain")  # a wrong unit is a more useful reason than these


class Log:
    """CSV, flushed row by row, so that it is whole whenever the program stops."""

    def __init__(self, file: IO[str], columns: Sequence[str]) -> None:
        self._file, self._writer, self._columns = file, csv.writer(file, lineterminator="\n"), columns
        self._write(columns)

    def add(self, reading: Reading) -> None:
        cells = (getattr(reading, column) for column in self._columns)
        self._write(
            [inert(cell) if isinstance(cell, str) else "" if math.isnan(cell) else f"{cell:.9g}" for cell in cells]
        )

    def _write(self, row: Sequence[str]) -> None:
        self._writer.writerow(row)
        self._file.flush()


def run_session(monitor: Monitor, source: Source, log: Log, board: Board | None) -> None:
    """Until the source ends. A live source that falls silent gets a blank reading that says so."""
    received, readings, heard_at, stalled = 0, 0, time.monotonic(), False
    too_large: set[str] = set()
    guards = {name: _AmplitudeGuard(source.sfreq) for name in source.channels or [""]}
    with prefix_errors(source.name):
        for chunk in source.chunks:
            due = monitor.push(chunk)
            if chunk.size:
                rows = np.atleast_2d(chunk)
                received, heard_at, stalled = received + rows.shape[1], time.monotonic(), False
                if source.live:
                    too_large = {name for name, row in zip(guards, rows, strict=True) if guards[name].implausible(row)}
                    due = [_unless_from(too_large, reading) for reading in due]
            elif received and not stalled and time.monotonic() - heard_at > STALL_S:
                stalled, due = True, [Reading(round(received / source.sfreq, 3), math.nan, 0.0, "stalled")]
            for reading in due:
                log.add(reading)
            readings += len(due)
            if board is not None:
                board.add(chunk, due, {name: one for name, one in monitor._newest.items() if name not in too_large})
        window_s = monitor.card["window_s"]
        require(readings, f"lasts {received / source.sfreq:.4g} s, which is shorter than one window of {window_s} s")


def _unless_from(implausible: set[str], reading: Reading) -> Reading:
    """Blank a reading that rests on any of these channels."""
    rests_on_one = reading.channel in implausible if reading.channel else bool(implausible)
    if rests_on_one and reading.status in _NO_FAULT:
        return Reading(reading.time_s, math.nan, reading.quality, "implausible")
    return reading


class _AmplitudeGuard:
    """A file's unit is checked when it is read. A stream's can only be judged as it comes."""

    def __init__(self, sfreq: float) -> None:
        self._second, self._recent_uv = round(sfreq), np.empty(0)

    def implausible(self, chunk: np.ndarray) -> bool:
        """Whether even the quietest of the last 30 seconds is too large for EEG."""
        self._recent_uv = np.append(self._recent_uv, chunk[np.isfinite(chunk)])[-30 * self._second :]
        seconds = self._recent_uv[len(self._recent_uv) % self._second :].reshape(-1, self._second)
        return bool(len(seconds) and seconds.std(axis=1).min() > PLAUSIBLE_SD_UV[1])
