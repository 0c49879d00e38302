"""What a pump's rate or running total says was given, and where it says nothing that can be believed.

A typed table goes before a total (`Orchestra/PPF20_VOL`, `propofol_total (mg)`), and that before a rate.

- A volume that falls to under a half is a new syringe.
- After a value that no pump can give, or a total that starts above zero, the label is blank until under 10% of the
  concentration can rest on it. If a fifth of the values are so, the unit is refused.
- A rate that is running at the start begins from zero there, with a warning.
- A silence of over `label.max_gap_s` is blank in a total, and ends a rate. The label ends with a log that is running.
"""

from dataclasses import dataclass, field

import numpy as np

from doa_dl.errors import UserError, require
from doa_dl.recordings.recording import Track

NOTHING = Track(np.empty(0), np.empty(0))
_LOG_STEP_S = 30  # values closer than this are a pump's log, in which silence means that nothing is known
_JITTER_MIN = 1 / 3000  # of the fastest dosing, which is 1 mg of propofol
_MOST_BAD = 0.2  # of a pump's values; more than this is a wrong unit


@dataclass
class DoseRecord:
    """Each rate, in mg/min, holds until the next. The boluses are in mg.

    `earlier_mg` was given before `start_s`, at a time that is unknown. Nothing is known after `stop_s`, nor within
    the `holes_s`. At each time of `unknown_mg`, up to so much may have been given, or nothing.
    """

    rates: Track = NOTHING
    boluses: Track = NOTHING
    start_s: float = -np.inf
    stop_s: float = np.inf
    earlier_mg: float = 0.0
    holes_s: list[tuple[float, float]] = field(default_factory=list)
    unknown_mg: Track = NOTHING
    doubts: list[str] = field(default_factory=list)

    def doubt_values(self, name: str, bad_s: np.ndarray) -> None:
        if len(bad_s):
            self.doubts.append(
                f"its {name} has values that no pump can give ({len(bad_s)}, the first at {bad_s[0]:.0f} s): "
                "the label is blank for as long as they could matter"
            )


def is_log(track: Track) -> bool:
    return len(track.time_s) > 20 and np.median(np.diff(track.time_s)) <= _LOG_STEP_S


def from_rate(name: str, rates: Track, max_gap_s: float, fastest_mg_per_min: float) -> DoseRecord:
    """An impossible rate is taken as the one before it."""
    time_s, bad = rates.time_s, (rates.values < 0) | (rates.values > fastest_mg_per_min)
    if bad.sum() > _MOST_BAD * np.count_nonzero(rates.values):
        fault = "negative" if rates.values[bad][0] < 0 else "more than a pump can give"
        raise UserError(f"its {name} at {time_s[bad][0]:g} s is {fault}: check its unit")
    values = np.append(0, rates.values)[np.maximum.accumulate(np.where(bad, 0, 1 + np.arange(len(bad))))]
    ends_s = np.append(time_s[1:], time_s[-1] + _LOG_STEP_S)[bad]
    record = DoseRecord(Track(time_s, values), holes_s=list(zip(time_s[bad] - 1e-3, ends_s + 1e-3, strict=True)))
    record.unknown_mg = Track(time_s[bad], fastest_mg_per_min * (ends_s - time_s[bad]).clip(max=_LOG_STEP_S) / 60)
    record.doubt_values(name, time_s[bad])
    if not is_log(rates):
        return record
    if values[0]:
        record.start_s = time_s[0]
        record.doubts.append(f"its {name} runs from its first value: if any was given before, the label is too low")
    running = values > 0
    gaps = np.flatnonzero((np.diff(time_s) > max_gap_s) & (running[:-1] | running[1:]))
    if len(gaps):
        record.stop_s = time_s[gaps[0]]
        record.doubts.append(
            f"its {name} breaks off at {record.stop_s:.0f} s for over label.max_gap_s: the label ends there"
        )
    elif running[-1]:
        record.stop_s = time_s[-1]
    return record


def from_total(name: str, total: Track, max_gap_s: float, fastest_mg_per_min: float) -> DoseRecord:
    """The rate is steady between two readings. A fall to under a half is a new syringe."""
    total, jitter_mg = total.where(np.append(np.diff(total.time_s) > 0, True)), _JITTER_MIN * fastest_mg_per_min
    bad = _strays(total, max_gap_s, fastest_mg_per_min) if is_log(total) else np.zeros(len(total.values), bool)
    bad |= (total.values < 0) | np.isinf(total.values)
    require(bad.mean() <= _MOST_BAD and total.values[~bad].any(), f"its {name} is negative, or no running total")
    bad_s, total = total.time_s[bad], _without_lost_readings(total.where(~bad))
    time_s, mg, steps_s = total.time_s, total.values, np.diff(total.time_s)
    restarts = (mg[1:] < mg[:-1] / 2) & (mg[1:] < mg[:-1] - jitter_mg)
    falls = np.diff(mg) < -jitter_mg
    counts = np.concatenate([np.maximum.accumulate(part) for part in np.split(mg, 1 + np.flatnonzero(falls))])
    given_mg, most_mg = np.where(restarts, mg[1:], np.diff(counts)), fastest_mg_per_min * steps_s.clip(2) / 60
    broken = (falls & ~restarts) | (given_mg > most_mg)
    if broken.any() and (not is_log(total) or broken.sum() > _MOST_BAD * np.count_nonzero(given_mg)):
        at = f"at {time_s[1:][broken][0]:g} s"
        fault = (
            f"falls {at}, so it is no running total" if falls[broken][0] else f"jumps {at} by more than a pump can give"
        )
        raise UserError(f"its {name} {fault}")
    given_mg[broken] = 0
    record = DoseRecord(Track(time_s, np.append(60 * given_mg / steps_s, 0)))
    record.unknown_mg = Track(time_s[1:][broken], most_mg[broken])
    record.doubt_values(name, np.sort(np.append(bad_s, time_s[1:][broken])))
    if mg[0] > jitter_mg:
        record.start_s, record.earlier_mg = time_s[0], mg[0]
    if given_mg[time_s[1:] > time_s[-1] - _LOG_STEP_S].any():  # it was still running
        record.stop_s = time_s[-1]
    gaps = ((steps_s > max_gap_s) & (given_mg > 0)) | (np.diff(np.searchsorted(bad_s, time_s)) > 0)
    record.holes_s = [(time_s[gap], time_s[gap + 1]) for gap in np.flatnonzero(gaps)]
    return record


def _strays(total: Track, max_gap_s: float, fastest_mg_per_min: float) -> np.ndarray:
    """The readings between a step that cannot be and another that brings the count back to where it could be."""
    time_s, mg = total.time_s, np.nan_to_num(total.values, posinf=-1, neginf=-1)

    def can_follow(earlier: np.ndarray | int, later: np.ndarray) -> np.ndarray:
        given_mg, taken_min = mg[later] - mg[earlier], (time_s[later] - time_s[earlier]).clip(2) / 60
        return (given_mg >= -_JITTER_MIN * fastest_mg_per_min) & (given_mg <= fastest_mg_per_min * taken_min)

    places, bad = np.arange(len(mg)), np.zeros(len(mg), bool)
    leaps = places[1:][~can_follow(places[:-1], places[1:])]
    for leap in leaps:
        later = leaps[(leaps > leap) & (time_s[leaps] < time_s[leap] + max_gap_s)]
        if not bad[leap - 1] and len(back := later[can_follow(leap - 1, later)]):
            bad[leap : back[0]] = True
    # Nothing comes before the first reading to gainsay it, so the second does.
    bad[0] = len(leaps) and leaps[0] == 1 and not bad[1] and mg[0] != 0
    return bad


def _without_lost_readings(total: Track) -> Track:
    """A zero from which the count comes back to where it was is no new syringe."""
    counted = total.where(total.values > 0)
    after = np.searchsorted(counted.time_s, total.time_s).clip(1, max(1, len(counted.values) - 1))
    padded = np.append(counted.values, 0)
    resumed = (padded[after] >= padded[after - 1]) & (total.time_s > counted.time_s[0])
    return total.where((total.values > 0) | ~resumed)
