"""Telling, as a stream's samples arrive, which were only late and which were lost.

No sample arrives before it was taken. So a row that lags no more than the promptest before it proves that nothing was
lost, and it is passed on at once, with any that were waiting. Other rows wait for one second of further samples. The
reader of files then judges them, from the stamps and counters of the last half minute.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from doa_dl.errors import UserError, require
from doa_dl.monitor.source import POLL_S, Notes
from doa_dl.recordings import limits
from doa_dl.recordings.channels import Contents
from doa_dl.recordings.formats.table_clock import SampleRows, Timing, looks_like_time, timebase_of
from doa_dl.recordings.formats.table_packing import SHORTEST_STEP_S
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.tables.times import numeric_times
from doa_dl.recordings.timing.counters import counter_in
from doa_dl.recordings.timing.stamps import MAX_STEP_BACK_S

# All of these are durations of the samples that have come, and not of any clock.
_PIECE_S = 0.5  # that is taken at a time, so that a backlog is judged as a live stream is
_WAIT_S = 1.0
_FIRST_WAIT_S = 2.0  # no reading is due before that
_PATIENCE_S = 15.0  # for stamps that make no sense yet
_CHECK_EVERY_S = 10.0  # even prompt rows may be at another rate
_PROMPTEST_OF_S = 10.0  # over which a crystal drifts by less than a sample
_HISTORY_S = 30.0
_HISTORY_TICKS = 80  # of a clock of whole seconds
_LONGEST_HISTORY_S = 300.0
_SHORTEST_BREAK_S = 1.0  # where a clock starts again; it blanks the readings across the join
_MOST_RATE_ERROR = 0.06
_GAP_CHUNK = 2**15


@dataclass(frozen=True)
class Rows:
    """Lines of a stream, in the order in which they came."""

    eeg_uv: np.ndarray  # (rows, channels, samples in a row)
    stamps: Mapping[str, np.ndarray]  # of each column that may tell the time, in its own unit
    garbled_before: np.ndarray  # how many lines were dropped just before each

    def __len__(self) -> int:
        return len(self.eeg_uv)

    def __getitem__(self, chosen: slice | np.ndarray) -> "Rows":
        stamps = {heading: values[chosen] for heading, values in self.stamps.items()}
        return Rows(self.eeg_uv[chosen], stamps, self.garbled_before[chosen])

    def followed_by(self, later: "Rows") -> "Rows":
        """Return these rows and the `later` ones together."""
        stamps = {heading: np.append(values, later.stamps[heading]) for heading, values in self.stamps.items()}
        eeg_uv = np.concatenate([self.eeg_uv, later.eeg_uv])
        return Rows(eeg_uv, stamps, np.append(self.garbled_before, later.garbled_before))


class Placer:
    """Turns rows into evenly sampled chunks of `(channels, samples)`, with NaN for what was lost.

    Its rows are the history, which has been passed on and has positions, followed by those that wait. There is no
    history at the start, and none after stamps that did not fit it. Rows then wait until they make sense by themselves.
    If they never do, the stream is refused at its start, and blank later on.

    Args:
        empty: No rows, in the shape of those that will come.
        clocks: The unit of each column of stamps that is known to be a clock, or None if it is not stated.
        options: With the rate, and what else the user said of the time.
        notes: Gets what the user should know.
        trusts_rate: Whether the rate is the device's own word. Stamps that make no sense then cost no samples.
    """

    def __init__(
        self,
        empty: Rows,
        clocks: Mapping[str, str | None],
        options: ReadOptions,
        notes: Notes,
        trusts_rate: bool = False,
    ) -> None:
        self._clocks = clocks
        self._options = options
        self._notes = notes
        self._trusts_rate = trusts_rate
        self._sfreq = float(options.sfreq or 0)
        self._width = empty.eeg_uv.shape[2]
        self._rows = empty  # the history, and then those that wait
        self._positions = np.empty(0, dtype=int)  # of the first sample of each row of the history
        self._next_position = 0
        self._run_start = 0  # the position after the latest gap
        self._checked_position = 0
        self._break_samples = 0  # still to be blanked before the next row
        self._silent_polls = 0
        self._timing: Timing | None = None
        self._seconds_per_unit = 1.0  # of the clock that is believed

    def push(self, rows: Rows) -> Iterator[np.ndarray]:
        """Take the rows of one poll, and yield the samples that can now be placed, and then an empty chunk."""
        self._silent_polls = 0 if len(rows) else self._silent_polls + 1
        if self._silent_polls == round(_WAIT_S / POLL_S):
            yield from self.flush()
        size = self._rows_in(_PIECE_S)
        for start in range(0, len(rows), size):
            self._rows = self._rows.followed_by(rows[start : start + size])
            self._drop_strays(is_last=False)
            yield from self._release_prompt()
            if self._is_due():
                yield from self._judge(keep_waiting=self._rows_in(_WAIT_S))
                yield from self._release_prompt()
        yield np.empty(0)

    def flush(self, has_ended: bool = False) -> Iterator[np.ndarray]:
        """Yield the samples that still wait, since the source has fallen silent or `has_ended`."""
        if self._n_waiting:
            self._drop_strays(is_last=True)
        if self._n_waiting:
            yield from self._judge(keep_waiting=0, has_ended=has_ended)

    @property
    def _n_waiting(self) -> int:
        return len(self._rows) - len(self._positions)

    def _rows_in(self, duration_s: float) -> int:
        return max(1, round(duration_s * self._sfreq / self._width))

    def _time_s(self) -> np.ndarray | None:
        """Each row's stamp on the clock that is believed, if any is."""
        if self._timing is None or self._timing.times is None:
            return None
        return self._seconds_per_unit * self._rows.stamps[str(self._timing.clock)]

    def _is_coarse(self) -> bool:
        """Whether the stamps are of whole seconds or rarer, so that no single row can prove anything."""
        time_s = self._time_s()
        return time_s is not None and not (time_s % 1).any() and self._width < self._sfreq

    def _drop_strays(self, is_last: bool) -> None:
        """Drop each waiting row whose stamp is far out of order with its neighbours', as that of a cut line is."""
        for heading in self._rows.stamps:
            values = self._rows.stamps[heading]
            first = max(0, len(self._positions) - self._rows_in(_PROMPTEST_OF_S))
            if heading not in self._clocks and (counter_in(values[first:]) or not looks_like_time(values[first + 1 :])):
                continue
            places = first + np.flatnonzero(np.isfinite(values[first:]))
            strays = places[_are_strays(values[places], places * self._width / self._sfreq, is_last)]
            strays = strays[strays >= len(self._positions)]
            for place in strays:
                self._notes.drop(f"{values[place]:.15g}", "its time is out of order")
            if len(strays):
                self._rows = self._rows[np.delete(np.arange(len(self._rows)), strays)]

    def _release_prompt(self) -> Iterator[np.ndarray]:
        """Pass on the rows up to the last that proves that nothing was lost."""
        n_placed = len(self._positions)
        timing = self._timing
        if not self._rows.stamps or (timing and not (timing.clock or timing.counter)):
            yield from self._release(self._width * self._rows.garbled_before[n_placed:])
            return
        if timing is None or not n_placed or not self._n_waiting:
            return
        n_prompt = self._n_waiting
        if timing.counter:
            counter = counter_in(self._rows.stamps[timing.counter])
            if counter is None or (np.diff(counter.places[n_placed - 1 :]) > 1).any():
                return
        if self._is_coarse():
            return
        if timing.clock:
            n_prompt = self._count_prompt()
        yield from self._release(np.zeros(n_prompt, dtype=int))

    def _count_prompt(self) -> int:
        time_s = self._time_s()
        if time_s is None:
            return 0
        n_placed = len(self._positions)
        if_none_lost = self._next_position + self._width * np.arange(self._n_waiting)
        lags_s = time_s - np.append(self._positions, if_none_lost) / self._sfreq
        is_recent = self._positions >= max(self._run_start, self._next_position - _PROMPTEST_OF_S * self._sfreq)
        least_lag_s = np.fmin.reduce(lags_s[:n_placed][is_recent], initial=np.inf)
        later_s = lags_s[n_placed:] - least_lag_s
        is_prompt = (later_s < 0.5 / self._sfreq) & (later_s > -MAX_STEP_BACK_S)
        return int(np.flatnonzero(is_prompt).max(initial=-1)) + 1

    def _is_due(self) -> bool:
        """Whether the reader of files should now have a look."""
        if not self._rows.stamps:
            return False
        if not len(self._positions):
            return self._n_waiting >= self._rows_in(_FIRST_WAIT_S)
        if self._n_waiting > self._rows_in(_WAIT_S):
            return not self._is_catching_up() or self._n_waiting > self._rows_in(_HISTORY_S)
        return self._next_position - self._checked_position > _CHECK_EVERY_S * self._sfreq

    def _is_catching_up(self) -> bool:
        """Samples that were held up come in a rush. Until that is over, it is too early to say that any were lost."""
        time_s = self._time_s()
        if time_s is None or self._is_coarse():
            return False
        newest_s = time_s[-self._rows_in(_WAIT_S) - 1 :]
        return bool(np.isfinite(newest_s).all() and np.ptp(newest_s) < _WAIT_S / 2)

    def _judge(self, keep_waiting: int, has_ended: bool = False) -> Iterator[np.ndarray]:
        """Let the reader of files place the rows, and pass on all but the newest."""
        self._checked_position = self._next_position
        try:
            timing = self._read_timing()
        except UserError as error:
            yield from self._recover(error, has_ended)
            return
        self._timing = timing
        if timing.times is not None:
            values = self._rows.stamps[str(timing.clock)]
            self._seconds_per_unit = _extent(timing.times.seconds) / _extent(values)
        n_placed = len(self._positions)
        positions = np.round(timing.timebase.time_s(self._width) * timing.timebase.sfreq).astype(int)
        lost = np.diff(positions, prepend=-self._width) - self._width
        if not (timing.clock or timing.counter):
            lost = self._width * self._rows.garbled_before
        yield from self._release(lost[n_placed : max(n_placed, len(lost) - keep_waiting)])

    def _read_timing(self) -> Timing:
        stamps = self._rows.stamps
        clocks = {
            heading: numeric_times(stamps[heading], unit, SHORTEST_STEP_S) for heading, unit in self._clocks.items()
        }
        others = {heading: values for heading, values in stamps.items() if heading not in clocks}
        rows = SampleRows(clocks, others, pd.RangeIndex(len(self._rows)), self._width, self._sfreq, has_header=True)
        if self._timing is None:
            return timebase_of(rows, self._options, Contents([]))
        # The rate has been borne out. A small shortfall now is single samples that a poor link loses unseen.
        timing = timebase_of(rows, replace(self._options, sfreq=None), Contents([]))
        finding = f"its time stamps now say {timing.timebase.sfreq:g} Hz, and not {self._sfreq:g}"
        error = abs(timing.timebase.sfreq / self._sfreq - 1)
        require(error < _MOST_RATE_ERROR, finding)
        if error > _MOST_RATE_ERROR / 3:
            self._notes.say("rate", finding)
        return timing

    def _recover(self, error: UserError, has_ended: bool) -> Iterator[np.ndarray]:
        """Go on, if that is possible, after stamps that the reader of files refuses."""
        n_placed = len(self._positions)
        if self._trusts_rate:
            yield from self._release(self._plainly_lost()[n_placed:])
            self._forget(len(self._positions) - 1)
        elif n_placed:
            self._notes.say("clock", "its time stamps no longer fit those before them, so it goes on after a gap")
            self._start_again()
        elif has_ended or self._n_waiting > self._rows_in(_PATIENCE_S):
            if self._timing is None:
                raise error
            self._notes.say("clock", f"dropping {self._n_waiting * self._width} samples: {error}")
            yield from self._gap(self._n_waiting * self._width)
            self._rows = self._rows[:0]

    def _plainly_lost(self) -> np.ndarray:
        """The samples before each row that a step in the first clock leaves no doubt about."""
        time_s = next(iter(self._rows.stamps.values()))
        late_s = np.diff(time_s, prepend=time_s[0]) - self._width / self._sfreq
        is_gap = (late_s > MAX_STEP_BACK_S) & (late_s <= limits.MAX_DURATION_S)
        return np.round(np.where(is_gap, late_s, 0) * self._sfreq).astype(int)

    def _start_again(self) -> None:
        """Forget the history, and any rows before a clock that was set, so that the rest is judged by itself."""
        n_forgotten = len(self._positions)
        pause_s = 0.0
        time_s = self._time_s()
        if time_s is not None and self._n_waiting:
            steps_s = np.diff(time_s[n_forgotten - 1 :])
            is_jump = (steps_s < -MAX_STEP_BACK_S) | (steps_s > limits.MAX_DURATION_S)
            pause_s = 0.0 if is_jump.any() else float(np.nan_to_num(steps_s[0]))
            n_forgotten += int(np.flatnonzero(is_jump).max(initial=0))
        n_lost = (n_forgotten - len(self._positions)) * self._width
        self._break_samples = n_lost + round(max(pause_s, _SHORTEST_BREAK_S) * self._sfreq)
        self._forget(n_forgotten)

    def _forget(self, n_rows: int) -> None:
        self._rows = self._rows[n_rows:]
        self._positions = self._positions[n_rows:]

    def _release(self, lost: np.ndarray) -> Iterator[np.ndarray]:
        """Pass on as many waiting rows as `lost` has numbers: those of the samples that were lost before each."""
        if not len(lost):
            return
        lost = lost.clip(0)
        lost[0] += self._break_samples
        self._break_samples = 0
        eeg_uv = self._rows.eeg_uv[len(self._positions) :][: len(lost)]
        positions = self._next_position + lost.cumsum() + self._width * np.arange(len(lost))
        starts = np.union1d([0], np.flatnonzero(lost))
        for start, run_uv in zip(starts, np.split(eeg_uv, starts[1:]), strict=True):
            yield from self._gap(lost[start])
            self._next_position += len(run_uv) * self._width
            yield run_uv.transpose(1, 0, 2).reshape(run_uv.shape[1], -1)
        self._positions = np.append(self._positions, positions)
        self._forget(self._count_old())

    def _count_old(self) -> int:
        """How many rows of the history are no longer needed. A coarse clock needs many of its ticks, and whole ones."""
        n_placed = len(self._positions)
        time_s = self._time_s()
        if time_s is None or not self._is_coarse():
            return max(0, n_placed - self._rows_in(_HISTORY_S))
        tick_starts = np.append(0, 1 + np.flatnonzero(np.diff(time_s[:n_placed])))
        return max(int(tick_starts[-_HISTORY_TICKS:][0]), n_placed - self._rows_in(_LONGEST_HISTORY_S))

    def _gap(self, n_samples: int) -> Iterator[np.ndarray]:
        if n_samples:
            self._next_position += n_samples
            self._run_start = self._next_position
        for remaining in range(n_samples, 0, -_GAP_CHUNK):
            yield np.full((self._rows.eeg_uv.shape[1], min(remaining, _GAP_CHUNK)), np.nan)


def _extent(values: np.ndarray) -> float:
    return float(np.nanmax(values) - np.nanmin(values))


def _are_strays(stamps: np.ndarray, nominal_s: np.ndarray, is_last: bool) -> np.ndarray:
    """Mark the stamps that are far from the median of themselves and their two neighbours, in whatever unit.

    The first has one neighbour, and is a stray if it is far from that. So is the newest, if it `is_last`.
    """
    steps = np.diff(stamps)
    if len(stamps) < 8 or not (steps > 0).any():
        return np.zeros(len(stamps), dtype=bool)
    units_per_s = _extent(stamps[2:-2]) / _extent(nominal_s[2:-2])
    tolerance = MAX_STEP_BACK_S * units_per_s
    medians = np.median([stamps[:-2], stamps[1:-1], stamps[2:]], axis=0)
    is_apart = np.abs(steps) > tolerance + np.median(steps[steps > 0])
    is_inner_stray = np.abs(stamps[1:-1] - medians) > tolerance
    return np.concatenate([is_apart[:1] & ~is_inner_stray[:1], is_inner_stray, is_apart[-1:] & is_last])
