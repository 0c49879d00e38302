"""The events that a user marks on the live page. They are saved beside the log."""

import csv
import io
from itertools import count
from pathlib import Path

from doa_dl.errors import require
from doa_dl.files import inert, write_text

_MOST_LETTERS, _MOST_MARKS = 80, 2000


class Marks:
    """They go to `LOG_events.csv`, or to a numbered name if that is taken. With no `log`, they are not saved."""

    def __init__(self, log: Path | None = None) -> None:
        self.log = log
        self.path: Path | None = None
        self.events: list[tuple[float, str]] = []

    def add(self, time_s: float, text: object) -> None:
        require(isinstance(text, str) and text.strip().isprintable(), "an event is one line of text")
        require(0 < len(name := str(text).strip()) <= _MOST_LETTERS, f"an event has 1 to {_MOST_LETTERS} letters")
        require(len(self.events) < _MOST_MARKS, f"a session holds up to {_MOST_MARKS} events")
        events = [*self.events, (round(time_s, 1), name)]
        if log := self.log:
            names = (log.with_name(f"{log.stem}_events{f'_{n}' * (n > 1)}.csv") for n in count(1))
            self.path = self.path or next(path for path in names if not path.exists())
            rows = [("time_s", "event"), *((at_s, inert(own)) for at_s, own in events)]
            csv.writer(table := io.StringIO(), lineterminator="\n").writerows(rows)
            write_text(self.path, table.getvalue())
        self.events = events
