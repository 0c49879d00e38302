"""What every source of a monitor's samples gives."""

import math
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from doa_dl.recordings.amplifier import Amplifier
from doa_dl.recordings.recording import Event, Track

POLL_S = 0.1
STALL_S = 2.0
_NOTE_EVERY_S = 10
_QUOTED_CHARACTERS = 60


class Notes:
    """Tells the terminal what a live source drops or doubts: at once, and then at most every ten seconds.

    Python's warnings would remember each text for good, and a source can go on for days.
    """

    def __init__(self, source: str = "") -> None:
        self._dropped_lines = 0
        self._source = source
        self._said_at_s: dict[str, float] = {}

    @property
    def has_dropped(self) -> bool:
        """Whether any input has come that gave no sample."""
        return "dropped" in self._said_at_s

    def say(self, kind: str, text: str) -> None:
        """Print the text, unless one of its `kind` has just been."""
        if time.monotonic() - self._said_at_s.get(kind, -math.inf) >= _NOTE_EVERY_S:
            self._said_at_s[kind] = time.monotonic()
            print(f"note: {self._source}: {text}", file=sys.stderr, flush=True)

    def drop(self, line: str, reason: str) -> None:
        """Count a line that gives no sample. It is quoted in ASCII, or its bytes could steer the terminal."""
        self._dropped_lines += 1
        quoted = ascii(line[:_QUOTED_CHARACTERS])
        self.say("dropped", f"dropping the garbled line {quoted}, since {reason} ({self._dropped_lines} so far)")


@dataclass
class Source:
    """`chunks` are in µV, with a row for each of any `channels`. An empty one says that no sample has come."""

    name: str
    sfreq: float
    chunks: Iterator[np.ndarray]
    reference: Track | None = None
    live: bool = True
    amplifier: Amplifier | None = None  # as its file states it
    simulated: bool = False
    channels: tuple[str, ...] | None = None
    events: Sequence[Event] = ()  # of a replay
    notes: Notes = field(default_factory=Notes)
