"""Events in a table's columns."""

import numpy as np

from doa_dl.recordings.recording import Event
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.columns import MAX_EVENTS, Columns
from doa_dl.recordings.tables.numbers import MISSING


def has_events(columns: Columns) -> bool:
    return bool(columns.words) or any(map(names.is_event_heading, columns.values))


def events_in(columns: Columns, time_s: np.ndarray) -> list[Event]:
    """`time_s` has the time of each row. A text or a code that is repeated row after row is one event."""
    events = []
    for heading, by_line in columns.words.items():
        if heading not in columns.values:
            times = time_s[np.searchsorted(columns.lines, list(by_line))]
            events += [(at, text.strip()) for at, text in zip(times.tolist(), by_line.values(), strict=True)]
    for codes in (values for heading, values in columns.values.items() if names.is_event_heading(heading)):
        rows = np.flatnonzero(np.diff(np.nan_to_num(codes), prepend=0))
        events += (
            [(float(time_s[row]), f"{codes[row]:g}") for row in rows if codes[row]] if len(rows) <= MAX_EVENTS else []
        )
    return [(at, text) for at, text in events if np.isfinite(at) and text.casefold() not in MISSING]
