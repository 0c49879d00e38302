"""The measures of one recording over time. Time that is blank counts as blank, and never as any state."""

import math

import numpy as np
import pandas as pd
from scipy import signal

from doa_dl.recordings.gaps import without_short_gaps
from doa_dl.recordings.recording import Recording, Track

MOST_FAULTY = 0.1  # of the samples of a second or an epoch
AT_ONCE = 512  # seconds or epochs, which bounds the memory
COURSE_BIN_S = 30
Span = tuple[float, float]


def time_in_range(track: Track, lasting_s: np.ndarray | float, span_s: Span, has_states: bool) -> dict[str, float]:
    """Each value stands for the `lasting_s` up to its time, as far as those lie within the span."""
    given = np.isfinite(track.values)
    minutes = (track.time_s.clip(*span_s) - (track.time_s - lasting_s).clip(*span_s))[given] / 60
    values, usable = track.values[given], float(minutes.sum())
    parts = {"under_40": values < 40, "40_to_60": (values >= 40) & (values <= 60), "over_60": values > 60}
    return {
        "usable_minutes": usable,
        "blank_minutes": max(0.0, (span_s[1] - span_s[0]) / 60 - usable),
        "mean_index": float(values @ minutes / usable) if usable else math.nan,
        **{
            f"minutes_{name}": float(minutes @ inside) if usable else math.nan
            for name, inside in parts.items()
            if has_states
        },
    }


def recorded_bis(bis: Track, span_s: Span) -> dict[str, float]:
    """A value after a gap stands for one usual step, and not for the gap."""
    steps_s = np.diff(bis.time_s, prepend=-np.inf)
    usual_s = float(np.median(steps_s[1:])) if len(steps_s) > 1 else 1.0
    found = time_in_range(bis, np.where(steps_s <= 1.5 * usual_s, steps_s, usual_s), span_s, True)
    return {f"bis_{key.removesuffix('_index')}": value for key, value in found.items()}


def each_second(table: pd.DataFrame, column: str, seconds: int) -> np.ndarray:
    """Return the value in a `column` of the row that covers each second."""
    rows = np.searchsorted(table["time_s"], np.arange(1, seconds + 1) - 1e-6)
    return table[column].to_numpy()[rows.clip(max=len(table) - 1)]


def cut(eeg_uv: np.ndarray, sfreq: float, starts_s: np.ndarray, length_s: float) -> np.ndarray:
    """Return a row of samples for each start."""
    places = np.round(starts_s * sfreq).astype(int)[..., None] + np.arange(round(length_s * sfreq))
    return eeg_uv[places.clip(max=len(eeg_uv) - 1)]


def suppressed_seconds(table: pd.DataFrame, duration_s: float) -> np.ndarray:
    """Return the model's mark of each second: 1, 0, or NaN if it is blank.

    There is no threshold in µV, since a fixed one finds half of real suppression, and takes weak waking EEG for it.
    """
    return each_second(table, "suppressed", int(duration_s)).astype(float).round()


def episodes(suppressed: np.ndarray, span_s: Span) -> np.ndarray:
    """Return the start and the duration in seconds of each unbroken suppression within the span, `(episodes, 2)`."""
    first = math.ceil(span_s[0])
    is_suppressed = suppressed[first : math.floor(span_s[1])] == 1
    starts, stops = np.flatnonzero(np.diff(is_suppressed, prepend=False, append=False)).reshape(-1, 2).T
    return np.column_stack([first + starts, stops - starts])


def suppression(suppressed: np.ndarray, span_s: Span) -> dict[str, float]:
    """Sum up the marks of each second. With no second marked either way, nothing is known."""
    durations_s = episodes(suppressed, span_s)[:, 1]
    figures = {
        "suppression_minutes": durations_s.sum() / 60,
        "longest_suppression_s": float(durations_s.max(initial=0)),
    }
    is_known = np.isfinite(suppressed[math.ceil(span_s[0]) : math.floor(span_s[1])]).any()
    return figures if is_known else dict.fromkeys(figures, math.nan)


def low_amplitude_seconds(recording: Recording, faulty: np.ndarray, limit_uv: float) -> np.ndarray:
    """Mark each second by the conventional rule: 1 if it stays within ±`limit_uv` once detrended, and else 0.

    A second that is more than a little `faulty` gets NaN, since a lead that is off is quiet too.
    """
    marks = np.full(len(faulty), np.nan)
    eeg_uv = without_short_gaps(recording.eeg_uv, recording.sfreq)
    sound = np.flatnonzero(faulty <= MOST_FAULTY)
    for start in range(0, len(sound), AT_ONCE):
        seconds = sound[start : start + AT_ONCE]
        seconds_uv = cut(eeg_uv, recording.sfreq, seconds, 1)
        is_whole = np.isfinite(seconds_uv).all(axis=1)
        if is_whole.any():
            marks[seconds[is_whole]] = np.abs(signal.detrend(seconds_uv[is_whole])).max(axis=1) <= limit_uv
    return marks


def time_course(index: Track, span_s: Span, zero_s: float) -> pd.DataFrame:
    """Return the `sum` and `count` of the index in each bin of `COURSE_BIN_S`, by the bin's number from `zero_s`."""
    inside = index.where((index.time_s > span_s[0]) & (index.time_s <= span_s[1]) & np.isfinite(index.values + zero_s))
    bins = np.ceil((inside.time_s - zero_s) / COURSE_BIN_S).astype(int) - 1
    return pd.Series(inside.values).groupby(bins).agg(["sum", "count"])
