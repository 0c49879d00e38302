"""Which of a table's columns tells the time of its samples. One that looks like a clock is never passed over."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from doa_dl.errors import UserError, require
from doa_dl.recordings.channels import Contents
from doa_dl.recordings.formats.table_packing import SHORTEST_STEP_S, SLOWEST_EEG_HZ
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.columns import require_order
from doa_dl.recordings.tables.options import option_hint
from doa_dl.recordings.tables.times import DAY_S, Times, numeric_times
from doa_dl.recordings.timing.counters import Counter, counter_in
from doa_dl.recordings.timing.stamps import MAX_STEP_BACK_S, from_counter, from_stamps
from doa_dl.recordings.timing.timebase import Timebase

_UNIX_TIME_S = 1e8
_SAME_S = 0.5


@dataclass(frozen=True)
class SampleRows:
    """What the rows that hold samples say of time."""

    clocks: Mapping[str, Times]
    others: Mapping[str, np.ndarray]  # columns of numbers that are neither EEG nor a label
    lines: pd.Index
    width: int
    stated_sfreq: float | None
    has_header: bool


@dataclass(frozen=True)
class Timing:
    """Where the samples lie, and which columns said so."""

    timebase: Timebase
    counter: str | None = None
    clock: str | None = None
    times: Times | None = None  # of that clock, unless it counts ticks of no known length


@dataclass(frozen=True)
class _Reading:
    heading: str
    times: Times
    timebase: Timebase
    in_ticks: bool = False  # of no known unit, so it shows losses and no rate

    @property
    def on_wall(self) -> bool:
        return self.times.kind != "elapsed" or np.nanmin(self.times.seconds[:1000], initial=np.inf) > _UNIX_TIME_S

    @property
    def duration_s(self) -> float:
        return self.timebase.size / self.timebase.sfreq

    def __str__(self) -> str:
        lost_s = (self.timebase.size - self.timebase.lengths.sum()) / self.timebase.sfreq
        return f"{self.heading} ({self.timebase.sfreq:g} Hz, {f'{lost_s:.3g} s lost' if lost_s else 'nothing lost'})"


def looks_like_time(values: np.ndarray) -> bool:
    """Whether a column of numbers counts the rows, or rises as steadily as a clock."""
    return counter_in(values) is not None or _step_per_row(values) is not None


def _step_per_row(values: np.ndarray) -> float | None:
    rows = np.flatnonzero(np.isfinite(values))
    steps = np.diff(values[rows[:100_000]])
    if len(steps) < 16 or (steps > 0).sum() < 8 or np.mean(steps < 0) > 0.1:
        return None
    marks = rows[np.linspace(0, len(rows) - 1, 9).astype(int)]
    slopes = np.diff(values[marks]) / np.diff(marks)
    slope = float(np.quantile(slopes, 0.3))
    return slope if slope > 0 and slopes.min() > slope / 2 and np.mean(slopes < 1.5 * slope) >= 0.5 else None


def timebase_of(rows: SampleRows, options: ReadOptions, contents: Contents) -> Timing:
    """Place the samples, and tell `contents` when they began."""
    counters, unnamed = {}, {}
    for heading, values in {} if options.time_column not in (None, *rows.clocks) else rows.others.items():
        if (counter := counter_in(values)) is not None:
            # The index that pandas writes counts the rows that are there, and so says nothing of losses.
            if counter.skipped or not (rows.has_header and re.fullmatch(r"column1|Unnamed: 0|index", heading)):
                counters[heading] = counter
        elif not options.time_column and (step := _step_per_row(values)):
            unnamed[heading] = step
    counting = max(counters, key=lambda name: (counters[name].skipped > 0, -counters[name].cycle), default=None)
    counted = counters[counting] if counting else None
    if counted:
        contents.notes.append(f"the counter in {counting} skips {counted.skipped or 'no'} rows")
        contents.understood.add(str(counting))
    readings, failures = _read_clocks(rows, unnamed, options, counted)
    if not readings:
        return Timing(_untimed(rows, options, counted, contents), counting)
    believed = _believed(readings, contents)
    contents.doubts += [
        f"{believed.heading} was believed, and not {heading}: {why}" for heading, why in failures.items()
    ]
    contents.notes.append(
        f"its time is in {believed.heading}" + f", read {believed.times.inferred}" * bool(believed.times.inferred)
    )
    contents.understood.add(believed.heading)
    contents.take_findings(believed.timebase)
    _set_start([believed, *readings], rows, contents)
    return Timing(believed.timebase, counting, believed.heading, None if believed.in_ticks else believed.times)


def _read_clocks(
    rows: SampleRows, unnamed: Mapping[str, float], options: ReadOptions, counted: Counter | None
) -> tuple[list[_Reading], dict[str, UserError]]:
    """What each clock gives, and why the others give nothing. `unnamed` has the step a row of each rising column."""
    readings: list[_Reading] = []
    failures: dict[str, UserError] = {}
    for heading in (*rows.clocks, *unnamed):
        try:
            if heading in unnamed:
                readings += _read_unnamed(heading, unnamed[heading], rows, options, counted, readings)
            elif _ticks(rows.clocks[heading]) >= 8 or (heading == list(rows.clocks)[-1] and not (readings or unnamed)):
                readings.append(_read(heading, rows.clocks[heading], rows, options, counted))
        except UserError as error:
            if heading in rows.clocks or not readings:
                failures[heading] = error
    if failures and not readings:
        heading, cause = next(iter(failures.items()))
        escape = f"column {heading} was taken for its clock; {option_hint('time_column')} names another, or none"
        raise UserError(f"{cause} ({escape})") from cause
    return readings, failures


def _ticks(times: Times) -> int:
    """How often it advances. A clock of minutes beside a finer one gives the start, and no rate."""
    seconds = times.seconds if (stamped := np.isfinite(times.seconds)).all() else times.seconds[stamped]
    if times.kind != "elapsed" and not (seconds % 60).any():
        return 0
    return 8 if len(seconds) < len(times.seconds) else int(np.count_nonzero(seconds[1:] > seconds[:-1]))


def _read(heading: str, times: Times, rows: SampleRows, options: ReadOptions, counted: Counter | None) -> _Reading:
    require_order(times.seconds, rows.lines, MAX_STEP_BACK_S)
    timebase = from_stamps(times.seconds, options.sfreq, rows.stated_sfreq, rows.width, counted)
    require(
        times.unit_stated or timebase.sfreq >= SLOWEST_EEG_HZ / 5,
        f"read as seconds, its times give {timebase.sfreq:g} Hz: give their unit with {option_hint('time_unit')}",
    )
    return _Reading(heading, times, timebase)


def _read_unnamed(
    heading: str,
    step: float,
    rows: SampleRows,
    options: ReadOptions,
    counted: Counter | None,
    earlier: Sequence[_Reading],
) -> list[_Reading]:
    """Its unit is the one that gives about the known rate. With none such it counts ticks, which still show losses."""
    values = rows.others[heading]
    times = numeric_times(values, None, SHORTEST_STEP_S)
    if times.inferred or np.nanmin(values) > _UNIX_TIME_S * 5:
        return [_read(heading, times, rows, options, counted)]
    sfreq = earlier[0].timebase.sfreq if earlier else options.sfreq or rows.stated_sfreq
    units = [options.time_unit] if options.time_unit and not earlier else ["s", "ms", "us"] if sfreq else ["s"]
    for unit in units:
        rate_hz = rows.width / (step * names.SECONDS[unit])
        if abs(rate_hz / sfreq - 1) < 0.1 if sfreq else rate_hz >= SLOWEST_EEG_HZ or options.time_unit:
            times = Times(values * names.SECONDS[unit], "elapsed", inferred=f"in {unit}")
            # Beside another clock, its own rate is wanted, to be compared.
            if earlier:
                rows, options = replace(rows, stated_sfreq=None), replace(options, sfreq=None)
            return [_read(heading, times, rows, options, counted)]
    if earlier or not sfreq:
        return []
    times = Times(values / step * rows.width / sfreq, "elapsed", inferred="as ticks of no known length")
    timebase = from_stamps(times.seconds, None, None, rows.width, counted)
    return [_Reading(heading, times, replace(timebase, sfreq=sfreq, notes=(), doubts=()), in_ticks=True)]


def _untimed(rows: SampleRows, options: ReadOptions, counted: Counter | None, contents: Contents) -> Timebase:
    sfreq = options.sfreq or rows.stated_sfreq
    if sfreq is None:
        raise UserError(f"has no time column: give its sampling rate with {option_hint('sfreq')}")
    if rows.stated_sfreq and abs(sfreq / rows.stated_sfreq - 1) > 0.01:
        contents.doubts.append(f"it states {rows.stated_sfreq:g} Hz, and was read at the {sfreq:g} Hz that was given")
    if options.time_unit:
        contents.doubts.append(f"it has no column of time, so {option_hint('time_unit')} has no effect")
    origin = "as was given" if options.sfreq else "as it states"
    contents.notes.append(f"it has no clock, so its samples are taken to follow each other at {sfreq:g} Hz, {origin}")
    return from_counter(np.arange(len(rows.lines)) if counted is None else counted.places, sfreq, rows.width)


def _believed(readings: Sequence[_Reading], contents: Contents) -> _Reading:
    """A wall clock before a count, and of two that differ the one that shows a pause. Of two that agree, the finer."""
    first = next((reading for reading in readings if reading.on_wall), readings[0])
    tolerance_s = _SAME_S + max(reading.timebase.slack_s for reading in readings)

    def same_rate(reading: _Reading) -> bool:
        return abs(reading.timebase.sfreq / first.timebase.sfreq - 1) < 0.01

    paused = max(filter(same_rate, readings), key=lambda reading: reading.timebase.size)
    best = paused if paused.timebase.size - first.timebase.size > tolerance_s * first.timebase.sfreq else first
    agreeing = [
        reading
        for reading in readings
        if same_rate(reading) and abs(reading.duration_s - best.duration_s) <= tolerance_s
    ]
    best = min([best, *agreeing], key=lambda reading: round(reading.timebase.slack_s, 3))
    for other in readings:
        if all(other is not reading for reading in agreeing):
            why = "it shows a pause" if best.timebase.size > other.timebase.size else "it comes first"
            if first is best and best.on_wall and not other.on_wall:
                why = "it is a wall clock, and the other may only count"
            contents.doubts.append(
                f"its time columns disagree: {best} was believed, and not {other}, since {why}. "
                f"{option_hint('time_column')} chooses"
            )
    return best


def _set_start(readings: Sequence[_Reading], rows: SampleRows, contents: Contents) -> None:
    """From the first clock of each kind. A clock that has no stamp on the first row is followed back to it."""
    sfreq = readings[0].timebase.sfreq

    def first_s(times: Times) -> float:
        row = int(np.isfinite(times.seconds).argmax())
        return float(times.seconds[row]) - row * rows.width / sfreq

    walls = {heading: times for heading, times in rows.clocks.items() if times.kind != "elapsed"}
    elapsed = [reading.times for reading in readings if reading.times.kind == "elapsed" and not reading.in_ticks]
    named = [times for times in rows.clocks.values() if times.kind == "elapsed"]
    contents.origin_s = first_s((named or elapsed)[0]) if named or (elapsed and not walls) else 0.0
    if walls:
        (heading, times), *rest = walls.items()
        contents.start, contents.start_zoned = datetime(1970, 1, 1) + timedelta(seconds=first_s(times)), times.zoned
        for other, second in rest:
            ahead_s = (first_s(second) - first_s(times) + DAY_S / 2) % DAY_S - DAY_S / 2
            if abs(ahead_s) > 2 and _ticks(second) and _ticks(times):
                contents.doubts.append(
                    f"its clock {other} is {ahead_s:+.0f} s from {heading}, which comes first and was believed for the "
                    f"start. {option_hint('time_column')} chooses"
                )
