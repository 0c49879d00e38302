"""Reading a label file beside the EEG: its tracks, its events and its doses."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd

from doa_dl.errors import NoRowsError, UserError, require
from doa_dl.recordings.channels import Contents
from doa_dl.recordings.doses.columns import dose_columns, looks_like_doses
from doa_dl.recordings.doses.table import read_doses
from doa_dl.recordings.events import events_in
from doa_dl.recordings.formats.vista_trends import read_trends
from doa_dl.recordings.label_clock import EPOCH, label_times, on_eeg_clock, require_clear_unit, require_clock_fits
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.recording import Track
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.clocks import clock_columns
from doa_dl.recordings.tables.columns import Columns, clock_unit, read_columns
from doa_dl.recordings.tables.dose_names import dose_heading, drug_of_track, is_dose_track
from doa_dl.recordings.tables.layout import ANY_HEADINGS, Table, open_table, text_rows
from doa_dl.recordings.tables.numbers import MISSING
from doa_dl.recordings.tables.times import Times
from doa_dl.recordings.text_columns import with_texts_understood

_SHORTEST_STEP_S = 0.05


@contextmanager
def deferring(eeg: Contents, part: str, source: str = "") -> Iterator[None]:
    """Keep a problem with `events` or `doses` for the label that needs them, so that it stops no other."""
    try:
        yield
    except UserError as error:
        eeg.label_problems.setdefault(part, f"{source}: {error}" if source else str(error))


def read_label_file(
    path: Path, kind: str, eeg: Contents, duration_s: float, channel: str, options: ReadOptions
) -> dict[str, Track]:
    """Its tracks, timed from the EEG's first sample. The EEG's `channel` chooses the side of a bilateral file."""
    try:
        if path.suffix.lower() == ".spa":
            start, trends = read_trends(path, channel, eeg)
            times = Times((start - EPOCH).total_seconds() + trends["bis"].time_s, "date")
            time_s = on_eeg_clock(times, eeg, duration_s, options)
            return {name: Track(time_s, track.values) for name, track in trends.items()}
        return _read_table(path, kind, eeg, duration_s, replace(options, shared=(kind,) * (kind in options.shared)))
    except NoRowsError:
        require(
            kind != "events" or not _has_digits_below_header(path, options),
            "none of its times is one such as 13:05:09 or 90 s",
        )
        eeg.notes.append(f"{path.name} has a header alone, and no labels")
        return {}


def _has_digits_below_header(path: Path, options: ReadOptions) -> bool:
    with suppress(UserError):
        rows = text_rows(open_table(path, options, ANY_HEADINGS))
        return any(re.search(r"\d", cell) for _, cells in rows for cell in cells.values())
    return False


def _read_table(path: Path, kind: str, eeg: Contents, duration_s: float, options: ReadOptions) -> dict[str, Track]:
    table = open_table(path, options)
    typed = bool(dose_columns(table, options)) if kind == "doses" else looks_like_doses(table, options)
    clocks = clock_columns(table, replace(options, time_column=None))
    clocks = [clock for clock in clocks if not _is_duration(clock.heading)] or clocks
    if typed and (kind == "doses" or not clocks):  # its times may be named as a dose's start and end alone
        tracks, used = read_doses(table, eeg, duration_s, options)
        eeg.unused += table.unused(used, path.name)
        return tracks
    require(clocks, f"has no column named time; its columns are {', '.join(table.headings)}")
    clock = clocks[0].heading
    for line, row in table.passed_over.items():
        cell = row.get(clock, "")
        problem = f"line {line}: {cell[:40]!r} in column {clock} is not a time"
        is_heading = kind != "events" and not re.search(r"\d", cell)  # such as a second line of them
        require(kind != "events" or not re.search(r"\d", cell), problem)
        if not is_heading:
            eeg.doubts.append(f"{path.name}, {problem}, so that line is left out")
    wanted = [
        heading
        for heading in table.headings
        if table.units[heading] not in names.MICROVOLTS and not options.ignores(heading)
    ]
    columns = read_columns(table, options, clocks, wanted, options.label_time_unit, _SHORTEST_STEP_S)
    for heading, problem in columns.unreadable.items():
        require(not names.role_of(heading) and heading != clock, problem)
        if is_dose_track(heading) and not typed:
            eeg.label_problems.setdefault(f"doses of {drug_of_track(heading)}", f"{path}: {problem}")
        if not (typed or heading in columns.words or _is_duration(heading)):
            eeg.label_problems[heading] = f"{path}: {problem}"
    # A row with no time is an error only if it has a value, and no remark.
    stamped = np.isfinite(columns.clocks[clock].seconds)
    for values in columns.values.values():
        astray = columns.lines[~stamped & np.isfinite(values)].to_numpy()
        require(not len(astray), f"line {astray[:1].sum()} has no time")
    if kind == "events":
        astray = np.intersect1d([line for words in columns.words.values() for line in words], columns.lines[~stamped])
        require(not len(astray), f"line {astray[:1].sum():.0f} has no time")
    if kind != "labels":
        require_clear_unit(clock, columns.clocks[clock], duration_s)
    timed = {heading: replace(times, seconds=times.seconds[stamped]) for heading, times in columns.clocks.items()}
    time_s = np.full(len(stamped), np.nan)
    # People add an event where there is room. Values, though, must be in order.
    has_values = any(np.isfinite(values).any() for name, values in columns.values.items() if not _is_duration(name))
    rows = np.flatnonzero(stamped)
    if kind == "events" and not has_values:
        order = np.argsort(timed[clock].seconds, kind="stable")
        timed = {heading: replace(times, seconds=times.seconds[order]) for heading, times in timed.items()}
        rows = rows[order]
    time_s[rows] = label_times(timed, columns.lines[rows], path.name, eeg, duration_s, options)
    time_s += _stated_origin_s(table, eeg)
    tracks = {
        heading: Track(time_s[rows], values[rows], "" if names.scale_of(heading) else table.units[heading])
        for heading, values in columns.values.items()
        if (kind == "labels" if names.role_of(heading) else np.isfinite(values).any())
    }
    tracks, understood = with_texts_understood(tracks, columns, time_s)
    used = [clock, clocks[0].date_heading, *tracks, *understood, *(columns.words if kind != "doses" else ())]
    if (events := events_in(columns, time_s)) and kind != "doses":
        with deferring(eeg, "events", str(path)):
            require_clear_unit(clock, columns.clocks[clock], duration_s)
            require_clock_fits(clock, columns.clocks[clock], time_s, duration_s)
            eeg.events += events
            for heading in filter(_is_duration, wanted):
                # With no unit of their own, they are in that of the times.
                unit = table.units[heading] or clock_unit(table, clocks[0], options.label_time_unit)
                tracks.pop(heading, None)
                used.append(heading)
                durations_s = _durations_s(columns, heading, names.SECONDS.get(unit or "s", 1.0))
                eeg.take_durations(_lasting(columns, durations_s, time_s), path.name)
            eeg.notes.append(f"{len(events)} events were read from {path.name}")
    if typed:
        with deferring(eeg, "doses", str(path)):
            doses, of_doses = read_doses(table, eeg, duration_s, options)
            tracks, used = (tracks if kind == "labels" else {}) | doses, used + of_doses
    elif kind == "doses":
        tracks = _pump_totals(tracks, table.headings)
        used = [clock, clocks[0].date_heading, *(name.removeprefix("propofol ") for name in tracks), *tracks]
    eeg.unused += table.unused(used, path.name)
    return tracks


def _is_duration(heading: str) -> bool:
    return names.key_of(names.split_unit(heading)[0]) == "duration"


def _durations_s(columns: Columns, heading: str, unit_s: float) -> np.ndarray:
    """Of numbers, or of texts such as `1 min` and `0:01:00`."""
    if heading in columns.values:
        return unit_s * columns.values[heading]
    # Only the changes of a text were kept.
    texts = pd.Series(columns.texts.get(heading, {}), dtype=object).reindex(columns.lines).ffill().fillna("")
    durations_s = np.full(len(texts), np.nan)
    for place in np.flatnonzero(columns.filled.get(heading, [])):
        text = texts.iloc[place]
        seconds = names.seconds_in(text, unit_s)
        require(
            seconds is not None or text.casefold() in MISSING,
            f"line {texts.index[place]}: {text[:40]!r} is no duration such as 90 s, 2 min or 0:01:30",
        )
        durations_s[place] = seconds
    return durations_s


def _lasting(columns: Columns, durations_s: np.ndarray, time_s: np.ndarray) -> list[tuple[float, float, str]]:
    """The onset, duration and text of each row of events."""
    lasting: list[tuple[float, float, str]] = []
    for by_line in columns.words.values():
        # Only the changes of a text were kept.
        texts = pd.Series(by_line, dtype=object).reindex(columns.lines).ffill().fillna("")
        lasting += zip(time_s, durations_s, texts, strict=True)
    return [row for row in lasting if np.isfinite(row[0])]


def _stated_origin_s(table: Table, eeg: Contents) -> float:
    """How long after the EEG's start the onsets of MNE's annotations begin to count."""
    stated = re.search(r"orig_time\s*:\s*(\d{4}-\d\d-\d\d[ T][\d:.]+)", "\n".join(table.preamble))
    if stated is None or eeg.start is None:
        return 0.0
    return (datetime.fromisoformat(stated[1]) - eeg.start).total_seconds()


def _pump_totals(tracks: dict[str, Track], headings: list[str]) -> dict[str, Track]:
    totals = [heading for heading in tracks if (about := dose_heading(heading)) and about.kind == "total"]
    require(totals, f"has no column named dose, bolus, rate or volume; its columns are {', '.join(headings)}")
    return {heading if is_dose_track(heading) else f"propofol {heading}": tracks[heading] for heading in totals}
