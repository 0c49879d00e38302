"""The events that a user marks on the live page. They are saved beside the log."""

import csv
import io
import math
import threading
import time
import unicodedata
from itertools import count
from pathlib import Path
from typing import NamedTuple

from doa_dl.errors import require
from doa_dl.files import inert, remove, write_text

_MOST_LETTERS = 80
_MOST_MARKS = 2000
_DOUBLE_CLICK_S = 0.7
_NOT_IN_A_LINE = ("Cc", "Cs", "Zl", "Zp")  # Unicode's control characters, half characters and line breaks


class Mark(NamedTuple):
    """An event that a user has marked. Its `id` stays through any correction."""

    time_s: float
    text: str
    id: int


class Marks:
    """They go to `LOG_events.csv`, or to a numbered name if that is taken. With no `log`, they are not saved.

    Any thread may change them. A change that cannot be saved is refused.
    """

    def __init__(self, log: Path | None = None) -> None:
        self.log = log
        self.path: Path | None = None
        self.all: list[Mark] = []
        self._lock = threading.Lock()
        self._ids = count(1)
        self._newest: Mark | None = None
        self._newest_at_s = -math.inf

    def add(self, time_s: float, text: object) -> Mark:
        """Mark an event. The same again within an instant is a double click, and gives the first."""
        text = _one_line(text)
        with self._lock:
            is_instant = time.monotonic() - self._newest_at_s < _DOUBLE_CLICK_S
            if self._newest and self._newest in self.all and self._newest.text == text and is_instant:
                return self._newest
            require(len(self.all) < _MOST_MARKS, f"a session holds up to {_MOST_MARKS} events")
            mark = Mark(round(time_s, 1), text, next(self._ids))
            self._save([*self.all, mark])
            self._newest = mark
            self._newest_at_s = time.monotonic()
            return mark

    def correct(self, mark_id: int, time_s: float | None, text: object) -> Mark:
        """Give a mark another time or text. None leaves either as it is."""
        with self._lock:
            old = self._find(mark_id)
            new = Mark(
                old.time_s if time_s is None else round(time_s, 1),
                old.text if text is None else _one_line(text),
                mark_id,
            )
            self._save([new if mark is old else mark for mark in self.all])
            return new

    def undo(self, mark_id: int) -> None:
        """Take a mark away."""
        with self._lock:
            old = self._find(mark_id)
            self._save([mark for mark in self.all if mark is not old])

    def _find(self, mark_id: int) -> Mark:
        found = [mark for mark in self.all if mark.id == mark_id]
        require(found, "that mark is no longer there")
        return found[0]

    def _save(self, marks: list[Mark]) -> None:
        marks = sorted(marks, key=lambda mark: (mark.time_s, mark.id))
        if self.log is not None:
            self.path = self.path or _free_path(self.log)
            if marks:
                write_text(self.path, _as_csv(marks))
            else:
                remove(self.path)
        self.all = marks


def _one_line(text: object) -> str:
    require(isinstance(text, str), "an event is one line of text")
    line = str(text).strip()
    require(all(unicodedata.category(letter) not in _NOT_IN_A_LINE for letter in line), "an event is one line of text")
    require(0 < len(line) <= _MOST_LETTERS, f"an event has 1 to {_MOST_LETTERS} letters")
    return line


def _free_path(log: Path) -> Path:
    endings = ("_events" if number == 1 else f"_events_{number}" for number in count(1))
    paths = (log.with_name(f"{log.stem}{ending}.csv") for ending in endings)
    return next(path for path in paths if not path.exists())


def _as_csv(marks: list[Mark]) -> str:
    table = io.StringIO()
    writer = csv.writer(table, lineterminator="\n")
    writer.writerow(("time_s", "event"))
    writer.writerows((mark.time_s, inert(mark.text)) for mark in marks)
    return table.getvalue()
