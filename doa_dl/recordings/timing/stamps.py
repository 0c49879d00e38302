"""From a column of time stamps, of whichever kind, to a steady rate and its gaps.

They may be elapsed, Unix, clock, date or spreadsheet times. A stated rate must agree within 1%.

- Stamps that are rounded, or serve a whole packet, get one steady rate.
- Stamps of arrival show a loss only where the delay rises by most of a packet, and stays up for 30 s.
- Stamps on only some rows put a loss before the later one, and may be 5 s apart at most.
- A sample counter outranks them. They add only whole turns of it, and pauses of over 0.5 s.
- Of two that disagree, a wall clock is believed before a count, and else the one that shows a pause.
- A change of rate is refused: split the file, and put the parts in one patient's folder.
"""

import math
from dataclasses import replace

import numpy as np

from doa_dl.errors import UserError, require
from doa_dl.recordings.tables.options import option_hint
from doa_dl.recordings.timing.arrival import arrival_runs
from doa_dl.recordings.timing.blocks import lossy_blocks
from doa_dl.recordings.timing.counters import Counter
from doa_dl.recordings.timing.regular import regular_runs, unbroken_run
from doa_dl.recordings.timing.runs import Runs
from doa_dl.recordings.timing.sparse import sparse_runs
from doa_dl.recordings.timing.timebase import USUAL_RATES_HZ, Timebase

MAX_STEP_BACK_S = 0.25
_MAX_DRIFT_S = 0.5
_SHORT_GAP_S = 5
_LONGEST_DELAY_S = 0.5  # a longer step in the stamps is a pause, through which a counter may have stood still
_LEAP_S = 3600
_RUSH = 4.5  # times the rate, which is more than any device changes it by


def from_stamps(
    time_s: np.ndarray,
    given_sfreq: float | None,
    stated_sfreq: float | None = None,
    width: int = 1,
    counter: Counter | None = None,
) -> Timebase:
    """Find the rate, and where samples were lost.

    Args:
        time_s: A stamp for each row, or NaN where it has none. They may be rounded, by packet or on arrival.
        given_sfreq: The user's rate. Stamps that contradict it are refused.
        stated_sfreq: The rate that the file states. Stamps that contradict it are believed, with a doubt.
        width: The samples in each row.
        counter: It shows losses too small for the stamps, and outranks stamps that show a loss where it has none.
    """
    stamped, counted = np.isfinite(time_s), counter.places if counter and counter.skipped else None
    known_s = time_s if stamped.all() else time_s[stamped]
    require(len(known_s) > 1 and known_s[-1] > known_s[0], "its time never advances, so it has no sampling rate")
    # Stamps that are seconds apart may be of lossy blocks.
    if counted is None and stamped.all() and (run := unbroken_run(time_s, width)) and run.slack_s < 1.5:
        sfreq, found, doubts = _rate(run, given_sfreq, stated_sfreq)
        _steady_lags_s(run, sfreq)
        return Timebase(sfreq, np.zeros(1), np.array([width * len(time_s)]), run.slack_s, (found,), tuple(doubts))
    earlier = np.flatnonzero(known_s[1:] < known_s[:-1])
    back_s = float((known_s[earlier] - known_s[earlier + 1]).max(initial=0))
    require(back_s <= MAX_STEP_BACK_S, f"its time runs backwards, by {back_s:g} s")
    time_s, expected_hz = time_s - known_s[0] if known_s[0] else time_s, given_sfreq or stated_sfreq
    samples = np.arange(0, width * len(time_s), width, dtype=np.int32) if counted is None else width * counted
    runs, notes = None, []
    if not stamped.all():
        notes.append(f"only {len(known_s)} of its {len(time_s)} rows have a time")
        runs = sparse_runs(samples, time_s)
        time_s = time_s[np.maximum.accumulate(np.where(stamped, np.arange(len(time_s)), stamped.argmax()))]
    elif counted is None and (blocks := lossy_blocks(time_s, width, expected_hz)):
        return blocks
    runs = runs or regular_runs(samples, time_s, expected_hz) or arrival_runs(samples, time_s, expected_hz)
    cycle = width * counter.cycle if counter else math.inf
    if counter and (runs.arrivals or math.isfinite(cycle)):
        runs = runs.without_losses_under(min(cycle / 2, _LONGEST_DELAY_S * runs.fit()[0]))
    sfreq, found, doubts = _rate(runs, given_sfreq, stated_sfreq)
    if back_s > max(0.02, 2 / sfreq):
        doubts.append(f"its time steps back by up to {back_s:.3g} s, which was taken for jitter")
    timebase = _timebase(runs, sfreq, samples, width, cycle)
    if runs.arrivals:
        _require_bursts(time_s, timebase, width)
    doubts += [*runs.doubts, *_loss_doubts(timebase, expected_hz)]
    return replace(timebase, notes=(*notes, found), doubts=tuple(doubts))


def from_counter(counted: np.ndarray, sfreq: float, width: int = 1) -> Timebase:
    """For rows that have a counter and no clock."""
    firsts = np.append(0, 1 + np.flatnonzero(np.diff(counted) > 1))
    return Timebase(sfreq, width * counted[firsts].astype(float), width * np.diff(firsts, append=len(counted)))


def _rate(runs: Runs, given_hz: float | None, stated_hz: float | None) -> tuple[float, str, list[str]]:
    """The expected rate if the stamps bear it out, or else theirs, rounded as far as they cannot tell."""
    fitted_hz, open_hz, _ = runs.fit()
    roundings = (
        min(USUAL_RATES_HZ, key=lambda hz: abs(hz - fitted_hz)),
        *(round(fitted_hz, digits) for digits in range(7)),
    )
    sfreq = next((hz for hz in roundings if hz and abs(hz - fitted_hz) <= open_hz), fitted_hz)
    kind = "stamps of arrival" if runs.arrivals else "time stamps"
    expected_hz = given_hz or stated_hz
    if expected_hz is None:
        odd = runs.arrivals and all(abs(hz / sfreq - 1) > 0.005 for hz in USUAL_RATES_HZ)
        doubts = [f"{sfreq:g} Hz fits its {kind}, but is no usual rate: state it with {option_hint('sfreq')}"] * odd
        return float(sfreq), f"a steady {sfreq:g} Hz was fitted to its {kind}", doubts
    if abs(expected_hz - fitted_hz) >= max(0.01 * fitted_hz, open_hz):
        if given_hz:
            raise UserError(
                f"its time stamps say {sfreq:g} Hz, but {option_hint('sfreq')} says {given_hz:g}. "
                f"If they are not in seconds, set {option_hint('time_unit')}"
            )
        doubt = f"it states {expected_hz:g} Hz, but its {kind} give {sfreq:g} Hz, and were believed"
        return float(sfreq), f"a steady {sfreq:g} Hz was fitted to its {kind}", [doubt]
    if runs.lags_s(expected_hz)[1] <= _MAX_DRIFT_S + runs.slack_s:
        return expected_hz, f"its {kind} bear out the stated {expected_hz:g} Hz", []
    return float(sfreq), f"its {kind} give {sfreq:g} Hz; at the stated {expected_hz:g} Hz its labels would drift", []


def _steady_lags_s(runs: Runs, sfreq: float) -> np.ndarray:
    """How late each run is. One whose stamps wander from the rate is refused."""
    lags_s, stray_s = runs.lags_s(sfreq)
    require(
        stray_s <= _MAX_DRIFT_S + 2 * runs.slack_s,
        f"is not evenly sampled: its time stamps stray by {stray_s:.3g} s from a steady {sfreq:g} Hz",
    )
    return lags_s


def _timebase(runs: Runs, sfreq: float, samples: np.ndarray, width: int, cycle: float) -> Timebase:
    lags_s = _steady_lags_s(runs, sfreq)
    lost = np.maximum.accumulate(np.round((lags_s - lags_s[0]) * sfreq))
    if math.isfinite(cycle):  # what a counter does not see is whole turns of it, unless the device itself paused
        unseen = np.diff(lost, prepend=0)
        turns = cycle * np.round(unseen / cycle)
        lost = np.where((turns > 0) & (np.abs(unseen - turns) <= runs.slack_s * sfreq + 2), turns, unseen).cumsum()
    skips = 1 + np.flatnonzero(np.diff(samples) > width) if samples[-1] >= width * len(samples) else np.zeros(0, int)
    first_rows = _at_skips(runs, skips, samples)
    rows = np.union1d(first_rows, skips)
    positions = samples[rows] + lost[np.searchsorted(first_rows, rows, side="right") - 1]
    return Timebase(sfreq, positions, width * np.diff(rows, append=len(samples)), runs.slack_s)


def _at_skips(runs: Runs, skips: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Each run's first row. A counter that skips between the trusted stamps of two runs shows where the break is."""
    first_rows, firsts = runs.first_rows.copy(), np.flatnonzero(np.diff(runs.run)) + 1
    if len(skips):
        latest = skips[(np.searchsorted(samples[skips], runs.samples[firsts], side="right") - 1).clip(0)]
        between = (samples[latest] > runs.samples[firsts - 1]) & (samples[latest] <= runs.samples[firsts])
        first_rows[1:][between] = latest[between]
    return first_rows


def _require_bursts(time_s: np.ndarray, timebase: Timebase, width: int) -> None:
    """Samples that were held up come in a rush. Many that come steadily, and only faster, are at another rate."""
    late_s = time_s - timebase.time_s(width)
    held_up = late_s[1:] > np.quantile(late_s, 0.02) + _MAX_DRIFT_S + 2 * timebase.slack_s
    steps_s = np.diff(time_s)
    taken_s = steps_s[held_up & (steps_s <= timebase.slack_s)].sum()
    require(
        taken_s <= max(2, held_up.sum() * width / timebase.sfreq / _RUSH),
        f"is not evenly sampled: for {taken_s:.0f} s its samples come faster than {timebase.sfreq:g} Hz. "
        "If the rate changes, split the file there",
    )


def _loss_doubts(timebase: Timebase, expected_hz: float | None) -> list[str]:
    """Many short gaps may be no losses at all, but bursts, or a stretch at another rate."""
    gaps, lengths = np.diff(timebase.positions) - timebase.lengths[:-1], timebase.lengths[:-1]
    longest_s = gaps.max(initial=0) / timebase.sfreq
    short = (gaps > 0) & (gaps < _SHORT_GAP_S * timebase.sfreq)
    gaps, lengths, count = gaps[short], lengths[short], 20
    if len(gaps) >= count and not (expected_hz and abs(expected_hz / timebase.sfreq - 1) < 0.01):
        lost, kept = (np.convolve(values, np.ones(count), "valid") for values in (gaps, lengths))
        require(
            (lost < 0.8 * kept).all(),
            f"is not evenly sampled: at {timebase.sfreq:g} Hz, half of some stretch would be lost. If that is so, "
            f"state the rate with {option_hint('sfreq')}; if the rate changes, split the file there",
        )
    share = gaps.sum() / timebase.size
    doubts = [f"{share:.0%} of it is lost in {len(gaps)} short gaps"] * bool(len(gaps) >= 10 and share > 0.02)
    is_leap = longest_s > max(_LEAP_S, timebase.lengths.sum() / timebase.sfreq)
    return doubts + [f"its time stamps jump by {longest_s:.0f} s, which was taken for a pause"] * bool(is_leap)
