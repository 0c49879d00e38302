"""Events in a table's columns, and the scores among them."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from doa_dl.recordings.recording import Event
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.columns import MAX_EVENTS, Columns
from doa_dl.recordings.tables.numbers import MISSING

_ASSESSMENT = re.compile(r"(?:Comment/)?(\D+?)[\s:=_]*([-+−]?\d+(?:\.\d+)?)")
_FEWEST_UNKNOWN_SCORES = 5


def assessment_in(text: str) -> tuple[str, float] | None:
    """Split an event such as `MOAA/S 3` into a name and a number, if it is of that form."""
    match = _ASSESSMENT.fullmatch(text)
    return (match[1], float(match[2].replace("−", "-"))) if match else None


def split_scores(events: Sequence[Event]) -> tuple[list[Event], dict[str, list[tuple[float, float]]]]:
    """Part the events from the series of scores, which are given by title as times and values.

    A series is of a known scale, or of a name that comes often and has some value twice, as a count would not.
    """
    by_title = defaultdict(list)
    for time_s, text in events:
        if assessment := assessment_in(text):
            name, value = assessment
            scale = names.scale_of(name)
            by_title[names.SCALES[scale][0] if scale else name].append((time_s, value, text))
    scores = {}
    taken = set()
    for title, found in by_title.items():
        has_repeats = len({value for _, value, _ in found}) < len(found)
        is_often = len(found) >= _FEWEST_UNKNOWN_SCORES
        if (has_repeats and is_often) or (names.scale_of(title) and len(found) > 1):
            scores[title] = [(time_s, value) for time_s, value, _ in found]
            taken |= {text for _, _, text in found}
    return [event for event in events if event[1] not in taken], scores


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
