"""The part of each patient's recordings that is summed up.

A patient's files that follow each other share one time line, so a span may start in one and end in another.
"""

import hashlib
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import accumulate, pairwise
from typing import NamedTuple

from doa_dl.errors import UserError, require
from doa_dl.recordings.recording import Event, Recording
from doa_dl.recordings.tables import names

_LONGEST_PAUSE_S = 2 * 3600  # between two files of one anaesthetic
_MOST_OVERLAP_S = 60  # of files that follow each other, whose starts may be rounded
_FARTHEST_EVENT_S = 6 * 3600  # outside the EEG; one that is farther has a wrong date or clock
_SLACK_S = 1.0


def duration_text(seconds: float) -> str:
    """Write a duration in the unit that suits it."""
    for unit, length_s in (("years", 365.25 * 86_400), ("days", 86_400), ("h", 3600), ("min", 60)):
        if abs(seconds) >= 2 * length_s:
            return f"{abs(seconds) / length_s:.3g} {unit}"
    return f"{abs(seconds):.0f} s"


class Outline(NamedTuple):
    """All that a span needs to know of a recording."""

    start: datetime | None
    duration_s: float
    events: Sequence[Event]
    events_problem: str | None = None
    digest: str | None = None  # of its samples

    @classmethod
    def of(cls, recording: Recording) -> "Outline":
        """Outline a recording."""
        digest = hashlib.sha256(recording.eeg_uv.tobytes()).hexdigest()
        return cls(
            recording.start, recording.duration_s, recording.events, recording.label_problems.get("events"), digest
        )


class Window(NamedTuple):
    """One recording's part of its patient's span, in seconds from that recording's start."""

    start_s: float
    stop_s: float
    zero_s: float  # of the time course
    pause_s: float  # of the span, between the file before and this one
    cut_s: float  # of the span that was asked for, before the first file or after the last
    n_events_outside: int
    notes: tuple[str, ...]
    earlier_s: tuple[tuple[int, float], ...] = ()  # the place and the start of each file that is known to precede it


def _loosely(name: str) -> str:
    """Without case and spacing. A sign or a question mark stays: `Resp+` is not `Resp-`, and `LOC?` is not `LOC`."""
    return re.sub(r"[\s_.:]+|(?<=\w)-(?=\w)", "", unicodedata.normalize("NFKC", name).casefold())


def _times_of(name: str, events: Sequence[Event]) -> list[float]:
    """Of the events of exactly this name or, if there is none, of loosely this name."""
    spellings = [(at_s, (text, text.rpartition("/")[2])) for at_s, text in events]
    exact = [at_s for at_s, texts in spellings if name in texts]
    return exact or [at_s for at_s, texts in spellings if _loosely(name) in map(_loosely, texts)]


@dataclass(frozen=True)
class Moment:
    """So long after an event or, with none, after the start. `start` and `end` stand for those of the EEG."""

    text: str
    event: str | None
    after_s: float

    @classmethod
    def of(cls, given: str | float, option: str) -> "Moment":
        """Read `600`, `10min`, `0:10:00`, `LOC`, `LOC+5min` or `end-10min`."""
        text = str(given).strip()
        seconds = names.seconds_in(text)
        if seconds is not None:
            return cls(text, None, seconds)
        require(
            re.search(r"[^\W\d_]", text),
            f"{option} must be an event's name, or a time from the start such as 600, 10min or 0:10:00, got {text!r}",
        )
        shifted = re.fullmatch(r"(.+?)\s*([-+−])\s*(\d[\d.]*\s*[a-z]+|\d+:\d\d:\d\d)", text)
        seconds = names.seconds_in(shifted[3]) if shifted else None
        if shifted and seconds is not None:
            return cls(text, shifted[1], seconds if shifted[2] == "+" else -seconds)
        return cls(text, text, 0)

    @property
    def description(self) -> str:
        """The moment, as it would be written in a sentence."""
        if self.event is None and re.fullmatch(r"[\d.]+", self.text):
            return f"{self.text} s"
        return self.text

    def locate(self, outline: Outline, is_last: bool, notes: list[str]) -> tuple[float, float]:
        """Return the time of its event, and its own. Of several events, it takes the first, or that which `is_last`."""
        if self.event is None:
            return 0.0, self.after_s
        named_whole = _times_of(self.text, outline.events)  # an event may itself be called T+5min
        times_s = named_whole or _times_of(self.event, outline.events)
        after_s = 0 if named_whole else self.after_s
        edges_s = {"start": 0.0, "end": outline.duration_s}
        if not times_s and self.event.casefold() in edges_s:
            times_s = [edges_s[self.event.casefold()]]
        else:
            require(not outline.events_problem, str(outline.events_problem))
        # The texts are not quoted, since free text can name a patient.
        require(times_s, f"has no event {self.event!r} among its {len(outline.events)}: `doa-dl inspect` lists them")
        inside_s = [at_s for at_s in times_s if not _outside_by_s(at_s, outline)]
        at_s = (max if is_last else min)(inside_s or times_s)
        if not inside_s:
            side = "before the start" if at_s < 0 else "after the end"
            finding = f"its event {self.event} lies {duration_text(_outside_by_s(at_s, outline))} {side} of the EEG"
            require(_outside_by_s(at_s, outline) < _FARTHEST_EVENT_S, f"{finding}: check its date and its clock")
            notes.append(finding)
        return at_s, at_s + after_s

    def is_held_by(self, outline: Outline) -> bool:
        """Tell whether this is an event that lies within that EEG."""
        times_s = _times_of(self.event, outline.events) if self.event else []
        return any(not _outside_by_s(at_s, outline) for at_s in times_s)


def _outside_by_s(at_s: float, outline: Outline) -> float:
    distance_s = max(-at_s, at_s - outline.duration_s)
    return distance_s if distance_s > _SLACK_S else 0.0


@dataclass(frozen=True)
class Span:
    """From the first such moment to the last. An end that is None is that of the EEG.

    The time course is aligned on `align`, or else on the event that the span starts from.
    """

    start: Moment | None
    stop: Moment | None
    align: Moment | None = None

    @classmethod
    def of(cls, start: str | float | None, stop: str | float | None, align: str | float | None = None) -> "Span":
        """Read the three options."""
        given = {"--from": start, "--to": stop, "--align": align}
        first, last, zero = (None if text is None else Moment.of(text, option) for option, text in given.items())
        if first and last and first.event == last.event and first.event in (None, "start", "end"):
            require(first.after_s < last.after_s, "--to must lie after --from")
        return cls(first, last, zero)

    @property
    def description(self) -> str:
        """The span, as it would be written in a sentence."""
        if self.start is None and self.stop is None:
            return "over the whole recording"
        start = self.start.description if self.start else "its start"
        stop = self.stop.description if self.stop else "its end"
        return f"from {start} to {stop}"

    @property
    def zero(self) -> str:
        """What the time course is aligned on."""
        if self.align:
            return self.align.description
        return self.start.event if self.start and self.start.event else "the start"

    @property
    def counts_from_edges(self) -> bool:
        """Whether it is placed by the start or the end of the EEG, and so needs all of a patient's files."""
        events = [moment.event for moment in (self.start, self.stop) if moment]
        return any(event is None or event.casefold() in ("start", "end") for event in events)

    def windows(self, outlines: Sequence[Outline]) -> list[Window | UserError | None]:
        """Place the span in the files of one patient.

        Returns:
            For each file its window, or why the span cannot be placed, or None if the file lies outside the span.
        """
        found: dict[int, Window | UserError | None] = {}
        for offsets_s, notes in self._time_lines(outlines):
            own = [outlines[place] for place in offsets_s]
            try:
                windows = self._along(own, list(offsets_s.values()), notes)
            except UserError as error:
                found.update(dict.fromkeys(offsets_s, UserError(str(error))))
                continue
            is_timed = _starts_s(own) is not None
            for (place, offset_s), window in zip(offsets_s.items(), windows, strict=True):
                earlier_s = tuple((other, at_s - offset_s) for other, at_s in offsets_s.items() if at_s < offset_s)
                found[place] = window._replace(earlier_s=earlier_s) if window and is_timed else window
        return [found[place] for place in range(len(outlines))]

    def _time_lines(self, outlines: Sequence[Outline]) -> list[tuple[dict[int, float], list[str]]]:
        """The files that follow each other, with the time at which each starts, and any notes."""
        moments = [moment for moment in (self.start, self.stop) if moment]
        each_has_its_own = moments and all(moment.is_held_by(outline) for moment in moments for outline in outlines)
        if len(outlines) == 1 or each_has_its_own:
            return [({place: 0.0}, []) for place in range(len(outlines))]
        starts_s = _starts_s(outlines)
        if starts_s is None:
            offsets_s = [0.0, *accumulate(outline.duration_s for outline in outlines[:-1])]
            note = "its patient's files do not say how they follow each other, so they were joined in the order listed"
            return [(dict(enumerate(offsets_s)), [note] if moments or self.align else [])]
        lines: list[dict[int, float]] = []
        origin_s = end_s = -float("inf")
        for place, start_s in starts_s.items():
            if start_s - end_s > _LONGEST_PAUSE_S:
                lines.append({})
                origin_s = start_s
            lines[-1][place] = start_s - origin_s
            end_s = start_s + outlines[place].duration_s
        return [(line, []) for line in lines]

    def _along(self, outlines: list[Outline], offsets_s: list[float], notes: list[str]) -> list[Window | None]:
        """The windows of files that share a time line."""
        whole = _joined(outlines, offsets_s)
        zero_s, start_s = self.start.locate(whole, False, notes) if self.start else (0.0, 0.0)
        stop_s = self.stop.locate(whole, True, notes)[1] if self.stop else whole.duration_s
        if self.align:
            zero_s = self._zero_s(self.align, whole, notes)
        require(
            max(0, start_s) < min(stop_s, whole.duration_s),
            f"has no EEG between --from ({start_s:g} s) and --to or its end ({stop_s:g} s)"
            + "".join(f"; {note}" for note in notes),
        )
        cut_s = max(0, -start_s) + max(0, stop_s - whole.duration_s)
        if cut_s > _SLACK_S:
            asked = duration_text(stop_s - start_s)
            notes.append(f"its span is cut: {duration_text(cut_s)} of the {asked} lie outside the EEG")
        n_outside = sum(bool(_outside_by_s(at_s, whole)) for at_s, _ in whole.events)
        if n_outside:
            notes.append(f"{n_outside} of its {len(whole.events)} events lie outside the EEG")

        windows: list[Window | None] = []
        reached_s = max(0, start_s)
        for outline, offset_s in zip(outlines, offsets_s, strict=True):
            first_s = max(reached_s, offset_s)
            last_s = min(stop_s, offset_s + outline.duration_s)
            if first_s >= last_s:
                windows.append(None)
                continue
            pause_s = first_s - reached_s if self.start or self.stop else 0.0
            if pause_s > _SLACK_S:
                notes.append(f"the pause of {duration_text(pause_s)} before this file counts as blank")
            window = Window(
                start_s=first_s - offset_s,
                stop_s=last_s - offset_s,
                zero_s=zero_s - offset_s,
                pause_s=pause_s,
                cut_s=cut_s,
                n_events_outside=n_outside,
                notes=tuple(notes),
            )
            windows.append(window)
            reached_s = last_s
            cut_s, n_outside, notes = 0.0, 0, []  # they are the patient's, and count once
        require(any(windows), "its span lies in a pause between its patient's files")
        return windows

    @staticmethod
    def _zero_s(align: Moment, whole: Outline, notes: list[str]) -> float:
        try:
            return align.locate(whole, False, notes)[1]
        except UserError as error:
            notes.append(f"left out of the time course: {error}")
            return float("nan")


def _starts_s(outlines: Sequence[Outline]) -> dict[int, float] | None:
    """When each file starts, in their order in time. None unless they all say so, and do not overlap."""
    starts = {place: outline.start for place, outline in enumerate(outlines) if outline.start}
    if len(starts) < len(outlines):
        return None
    order = sorted(starts, key=starts.__getitem__)
    starts_s = {place: (starts[place] - starts[order[0]]).total_seconds() for place in order}
    for earlier, later in pairwise(order):
        overlap_s = starts_s[earlier] + outlines[earlier].duration_s - starts_s[later]
        if overlap_s > min(_MOST_OVERLAP_S, outlines[earlier].duration_s / 2):
            return None
    return starts_s


def _joined(outlines: list[Outline], offsets_s: list[float]) -> Outline:
    """One outline of files on a time line. An event that a shared table gives to each of them is there once."""
    events = {
        (round(at_s + offset_s, 3), text)
        for outline, offset_s in zip(outlines, offsets_s, strict=True)
        for at_s, text in outline.events
    }
    problem = next((outline.events_problem for outline in outlines if outline.events_problem), None)
    return Outline(outlines[0].start, offsets_s[-1] + outlines[-1].duration_s, sorted(events), problem)
