"""One monitoring session: pull from the source, log each reading, and keep the page's board up to date."""

import math
import time

import numpy as np

from doa_dl.errors import prefix_errors, require
from doa_dl.inference.stream import Reading
from doa_dl.monitor.board import Board
from doa_dl.monitor.log import Log
from doa_dl.monitor.monitor import Monitor
from doa_dl.monitor.source import STALL_S, Notes, Source
from doa_dl.recordings.channels import PLAUSIBLE_SD_UV, spreads_without_mains

_NO_FAULT = ("ok", "unfamiliar", "uncertain")  # a wrong unit is a more useful reason than these
_GUARD_S = 30
_SMALLEST_SD_UV = 0.1  # under the noise of any amplifier


def run_session(monitor: Monitor, source: Source, log: Log, board: Board | None) -> None:
    """Run until the source ends. A live source that gives no samples gets a blank reading that says so."""
    watch = _StallWatch(source, monitor.card["step_s"])
    guards = {name: _AmplitudeGuard(source.sfreq, source.notes) for name in source.channels or [""]}
    too_large: set[str] = set()
    with prefix_errors(source.name):
        for chunk in source.chunks:
            due = monitor.push(chunk)
            if chunk.size and source.live:
                rows = np.atleast_2d(chunk)
                too_large = {name for name, row in zip(guards, rows, strict=True) if guards[name].implausible(row)}
                due = [_unless_from(too_large, reading) for reading in due]
            due += watch.check(chunk.shape[-1], len(due))
            for reading in due:
                log.add(reading)
            if board is not None and (chunk.size or due):
                board.add(chunk, due, {name: one for name, one in monitor._newest.items() if name not in too_large})
        window_s = monitor.card["window_s"]
        require(watch.n_readings, f"lasts {watch.time_s:.4g} s, which is shorter than one window of {window_s} s")


class _StallWatch:
    """Notices that the newest reading of a live source has gone stale: no samples come, or too few for another."""

    def __init__(self, source: Source, step_s: float) -> None:
        self.n_readings = 0
        self._source = source
        self._step_s = step_s
        self._n_samples = 0
        self._sample_at_s = self._reading_at_s = time.monotonic()
        self._is_stalled = False

    @property
    def time_s(self) -> float:
        return self._n_samples / self._source.sfreq

    def check(self, n_samples: int, n_readings: int) -> list[Reading]:
        """Count what has just come, and return a blank reading if a stall begins."""
        now_s = time.monotonic()
        self._n_samples += n_samples
        self.n_readings += n_readings
        has_begun = self._n_samples or self._source.notes.has_dropped
        if n_samples:
            self._sample_at_s = now_s
        if n_readings or not self.n_readings:
            self._reading_at_s = now_s
        if n_readings:
            self._is_stalled = False
        is_stale = now_s - self._sample_at_s > STALL_S or now_s - self._reading_at_s > self._step_s + STALL_S
        if self._is_stalled or not (self._source.live and has_begun and is_stale):
            return []
        self._is_stalled = True
        self._source.notes.say("stall", f"stalled at {self.time_s:.1f} s: its samples have stopped coming")
        return [Reading(round(self.time_s, 3), math.nan, 0.0, "stalled")]


def _unless_from(implausible: set[str], reading: Reading) -> Reading:
    """Blank a reading that rests on any of these channels."""
    rests_on_one = reading.channel in implausible if reading.channel else bool(implausible)
    if rests_on_one and reading.status in _NO_FAULT:
        return Reading(reading.time_s, math.nan, reading.quality, "implausible")
    return reading


class _AmplitudeGuard:
    """A file's unit is checked when it is read. A stream's can only be judged as it comes."""

    def __init__(self, sfreq: float, notes: Notes) -> None:
        self._notes = notes
        self._sfreq = sfreq
        self._recent_uv = np.empty(0)

    def implausible(self, chunk: np.ndarray) -> bool:
        """Whether even the quietest of the last 30 seconds is too large for EEG, and not by its mains alone."""
        size = round(self._sfreq)
        self._recent_uv = np.append(self._recent_uv, chunk[np.isfinite(chunk)])[-_GUARD_S * size :]
        seconds = self._recent_uv[len(self._recent_uv) % size :].reshape(-1, size)
        if not len(seconds):
            return False
        spreads_uv = seconds.std(axis=1)
        if spreads_uv.min() > 0 and spreads_uv.max() < _SMALLEST_SD_UV:
            self._notes.say("small", "its values are far too small for EEG in µV: give their unit with --unit")
        if spreads_uv.min() <= PLAUSIBLE_SD_UV[1]:
            return False
        if spreads_without_mains(seconds, self._sfreq).min() <= PLAUSIBLE_SD_UV[1]:
            self._notes.say("mains", f"it carries about {spreads_uv.min():.0f} µV RMS of mains: check the electrodes")
            return False
        self._notes.say("large", "its values are far too large for EEG in µV: give their unit with --unit")
        return True
