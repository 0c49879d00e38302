"""Bringing the times of a label file onto the EEG's clock."""

from contextlib import suppress
from datetime import datetime

import numpy as np
import pandas as pd

from doa_dl.errors import UserError, require
from doa_dl.recordings.channels import Contents
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.tables.columns import require_order
from doa_dl.recordings.tables.options import option_hint
from doa_dl.recordings.tables.times import DAY_S, Times, parse_moment

EPOCH = datetime(1970, 1, 1)
_SAME_S = 2
_LAST_PLACEHOLDER_S = 2 * DAY_S  # 1899, 1900 and the first day of 1970 stand for no date
_UNIX_TIME_S = 1e8  # no count of elapsed seconds is this large


def label_times(
    clocks: dict[str, Times], lines: pd.Index, name: str, eeg: Contents, duration_s: float, options: ReadOptions
) -> np.ndarray:
    """By the first clock, unless that counts seconds and a wall clock beside it says otherwise."""
    (heading, times), *others = clocks.items()
    require_order(times.seconds, lines)
    eeg.notes += [f"the times of {name} were read {times.inferred}"] * bool(times.inferred)
    time_s = on_eeg_clock(times, eeg, duration_s, options)
    counts = times.kind == "elapsed" and times.seconds[0] < _UNIX_TIME_S
    if counts and not times.unit_stated and len(time_s) > 2:
        step_s, span_s = float(np.median(np.diff(time_s))), float(np.ptp(time_s))
        require(
            not (span_s > 20 * duration_s and step_s >= 100) and span_s > duration_s / 30,
            f"read as seconds, its times span {span_s:g} s beside {duration_s:g} s of EEG: "
            f"give their unit with {option_hint('label_time_unit')}",
        )
    for other, wall in others if counts and not options.label_offset_s else []:
        if wall.kind != "elapsed" and (np.diff(wall.seconds) >= 0).all() and (wall.seconds % 60).any():
            with suppress(UserError):  # the EEG has no clock to set it against
                by_wall_s = on_eeg_clock(wall, eeg, duration_s, options)
                apart_s = np.abs(by_wall_s - time_s).max()
                if apart_s > _SAME_S and ((by_wall_s >= 0) & (by_wall_s <= duration_s)).any():
                    eeg.doubts.append(
                        f"the time columns of {name} differ by up to {apart_s:.0f} s: {other} was believed, and not "
                        f"{heading}, since it is a wall clock as the EEG has"
                    )
                    return by_wall_s
    for other, second in others if not counts else []:
        if second.kind == times.kind and np.nanmax(np.abs(second.seconds - times.seconds), initial=0) > _SAME_S:
            eeg.doubts.append(
                f"the time columns of {name} differ: {heading} was believed, and not {other}, since it comes first. "
                f"{option_hint('ignore_columns')} leaves one out"
            )
    require(
        not (counts and options.shared and eeg.origin_s == 0),
        "serves several of this patient's recordings, but counts its time from a start that it does not state: "
        "give it clock times, or give each recording its label_offset_s in a manifest",
    )
    return time_s


def on_eeg_clock(times: Times, eeg: Contents, duration_s: float, options: ReadOptions) -> np.ndarray:
    seconds = times.seconds
    if times.kind == "elapsed" and (seconds[0] < _UNIX_TIME_S) == (eeg.origin_s < _UNIX_TIME_S):
        return seconds - eeg.origin_s
    if times.kind == "elapsed" and seconds[0] < _UNIX_TIME_S:
        return seconds
    zoned = times.zoned or times.kind == "elapsed"
    has_real_date = eeg.start is None or (eeg.start - EPOCH).total_seconds() > _LAST_PLACEHOLDER_S
    if times.kind == "date" and seconds[0] < _LAST_PLACEHOLDER_S and has_real_date and options.start is None:
        return _without_date(times, eeg, duration_s, options)
    stated = _stated_start(eeg, zoned, options)
    if stated is not None:
        given = parse_moment(stated, options)
        start_s, start_zoned = float(given.seconds[0]), given.zoned
    elif eeg.start is not None:
        start_s, start_zoned = (eeg.start - EPOCH).total_seconds(), eeg.start_zoned
    elif eeg.origin_s >= _UNIX_TIME_S:
        start_s, start_zoned = eeg.origin_s, True
    elif times.kind == "clock" and seconds[0] <= 60:
        return seconds  # elapsed time, written as 00:00:05
    else:
        raise UserError(
            f"has clock times, but the EEG does not say when it began: give that with {option_hint('start')}"
        )
    require(
        zoned == start_zoned,
        f"of the labels and the EEG, only one has a time zone: give the EEG's start as the labels' clock would "
        f"write it, with {option_hint('start')}",
    )
    if times.kind != "clock" and start_s >= DAY_S:
        return seconds - start_s
    # One side has no date, so take the day on which the two overlap most.
    offset_s = seconds - start_s
    return offset_s - DAY_S * np.round(((offset_s[0] + offset_s[-1]) / 2 - duration_s / 2) / DAY_S)


def _stated_start(eeg: Contents, zoned: bool, options: ReadOptions) -> str | None:
    """The start that takes the place of the EEG's own, if any.

    A column `Start` in a list of patients may well be that of surgery, so it counts only where the EEG's is of no use.
    """
    if options.start is not None or options.listed_start is None:
        return options.start
    if eeg.start is not None and eeg.start_zoned == zoned:
        return None
    doubt = "its start was taken from the list of patients, whose column start must then be when the EEG began"
    if doubt not in eeg.doubts:
        eeg.doubts.append(doubt)
    return options.listed_start


def _without_date(times: Times, eeg: Contents, duration_s: float, options: ReadOptions) -> np.ndarray:
    """Programs fill in a date that they lack. The time is then of the day or, as MNE writes it, from the start."""
    seconds = times.seconds - DAY_S * (times.seconds[0] // DAY_S)
    readings = {"time since the start": seconds} if seconds[0] <= duration_s else {}
    with suppress(UserError):  # the EEG has no clock
        by_day_s = on_eeg_clock(Times(seconds, "clock", times.zoned), eeg, duration_s, options)
        if ((by_day_s >= 0) & (by_day_s <= duration_s)).any():
            readings = {"time of day": by_day_s}
    require(readings, "its dates are of 1970 or earlier, and its times of day lie outside the recording too")
    meaning, time_s = readings.popitem()
    eeg.doubts.append(f"labels that are dated 1970 or earlier were placed by their {meaning}")
    return time_s


def require_clear_unit(heading: str, times: Times, duration_s: float) -> None:
    """People type events and doses in minutes as often as in seconds."""
    if times.kind == "elapsed" and not times.unit_stated and heading.casefold() != "onset":
        require(
            not 0 < np.nanmax(np.abs(times.seconds)) <= duration_s / 45,
            f"its times could be in seconds or in minutes: write {heading} (s) or {heading} (min), "
            f"or give {option_hint('label_time_unit')}",
        )


def require_clock_fits(heading: str, times: Times, time_s: np.ndarray, duration_s: float) -> None:
    """Refuse times such as 8:00 that all miss the EEG as times of day, and all lie in it as minutes and seconds."""
    seconds, time_s = times.seconds[np.isfinite(times.seconds)], time_s[np.isfinite(time_s)]
    fits_otherwise = times.kind == "clock" and not (seconds % 60).any() and seconds.max() / 60 <= duration_s
    require(
        not fits_otherwise or ((time_s >= 0) & (time_s <= duration_s)).any() or len(time_s) < 2,
        f"as times of day, none of its events lies in the EEG: for minutes and seconds, write {heading} (mm:ss)",
    )
