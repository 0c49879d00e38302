"""The part of each recording that is summed up."""

import re
from dataclasses import dataclass

from doa_dl.errors import require
from doa_dl.recordings.recording import Recording
from doa_dl.recordings.tables import names

_TIME = r"(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)|(\d+(?:\.\d+)?)\s*([a-zA-Z]*)"


def _seconds(text: str) -> float | None:
    if not (match := re.fullmatch(_TIME, text.strip())):
        return None
    if match[1]:
        return 3600 * int(match[1]) + 60 * int(match[2]) + float(match[3])
    unit = names.known_unit(match[5] or "s")
    return float(match[4]) * names.SECONDS[unit] if unit in names.SECONDS else None


@dataclass(frozen=True)
class Moment:
    """So long after an event or, with none, after the recording's start."""

    event: str | None
    after_s: float

    @classmethod
    def of(cls, given: str | float, option: str) -> "Moment":
        """From `600`, `10min`, `0:10:00`, `LOC` or `LOC+5min`."""
        text = str(given).strip()
        if (seconds := _seconds(text)) is not None:
            return cls(None, seconds)
        require(
            re.search(r"[^\W\d_]", text),
            f"{option} must be an event's name, or a time from the start such as 600, 10min or 0:10:00, got {text!r}",
        )
        shifted = re.fullmatch(r"(.+?)\s*([-+])\s*(\d[\d.]*\s*[a-z]+)", text)
        if shifted and (seconds := _seconds(shifted[3])) is not None:
            return cls(shifted[1], seconds if shifted[2] == "+" else -seconds)
        return cls(text, 0)

    def times_s(self, recording: Recording) -> list[float]:
        if self.event is None:
            return [self.after_s]
        require("events" not in recording.label_problems, recording.label_problems.get("events", ""))
        wanted = names.key_of(self.event)
        found = [
            at_s for at_s, text in recording.events if wanted in map(names.key_of, (text, text.rpartition("/")[2]))
        ]
        # The texts are not quoted, since free text can name a patient.
        require(found, f"has no event {self.event!r} among its {len(recording.events)}: `doa-dl inspect` lists them")
        return [at_s + self.after_s for at_s in found]


@dataclass(frozen=True)
class Span:
    """From the first such moment to the last. An end that is None is the recording's own."""

    start: Moment | None
    stop: Moment | None

    @classmethod
    def of(cls, start: str | float | None, stop: str | float | None) -> "Span":
        first, last = (None if one is None else Moment.of(one, key) for one, key in ((start, "--from"), (stop, "--to")))
        require(
            not (first and last) or first.event or last.event or first.after_s < last.after_s,
            "--to must lie after --from",
        )
        return cls(first, last)

    def within(self, recording: Recording) -> tuple[float, float]:
        start_s = max(0, min(self.start.times_s(recording))) if self.start else 0
        stop_s = min(recording.duration_s, max(self.stop.times_s(recording))) if self.stop else recording.duration_s
        require(start_s < stop_s, f"has no EEG between --from ({start_s:g} s) and --to or its end ({stop_s:g} s)")
        return start_s, stop_s
