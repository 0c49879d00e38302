"""Where a monitor's samples come from: a replayed file, standard input, or Lab Streaming Layer."""

import math
import os
import queue
import re
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from doa_dl.errors import UserError, prefix_errors, require
from doa_dl.monitor.lsl import open_stream
from doa_dl.monitor.source import POLL_S, Source, with_gaps
from doa_dl.recordings.montage import as_array, samples_of, standing_in
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.recording import Recording, Track
from doa_dl.recordings.tables import names

_NOTHING = np.empty(0)
_MAX_LINE_BYTES = 2**16


def open_source(text: str, options: ReadOptions, speed: float, label: dict | None) -> Source:
    """`label` has the settings of the reference to show beside a replay, if one is wanted."""
    if text == "-":
        with prefix_errors("standard input"):
            return _standard_input(options)
    if text == "lsl" or text.startswith("lsl:"):
        with prefix_errors(text):
            return open_stream(text[4:].lstrip("/"), options)
    return _replay(Path(text), options, speed, label)


def _replay(path: Path, options: ReadOptions, speed: float, label: dict | None) -> Source:
    from doa_dl.recordings.reading import read_file, warn_of_doubts

    recording = read_file(path, options, with_labels=label is not None)
    warn_of_doubts(recording.source, recording.doubts)
    reference = None
    if label is not None:
        from doa_dl.labels.base import build_label, reference_during
        from doa_dl.recordings.chart import Chart

        with suppress(UserError):  # this recording does not have the model's label
            reference = reference_during(build_label(label), Chart.of(recording), recording.duration_s)
    return replay(recording, speed, reference)


def replay(recording: Recording, speed: float, reference: Track | None) -> Source:
    """At `speed` times real time or, with 0, as fast as it is read."""
    require(0 <= speed < math.inf, f"--speed must be 0 or more, got {speed}")

    def chunks() -> Iterator[np.ndarray]:
        size = max(1, round(recording.sfreq * min(5, POLL_S * speed or 5)))
        started, eeg_uv = time.monotonic(), as_array(recording)
        for start in range(0, len(recording.eeg_uv), size):
            if speed:
                time.sleep(max(0, started + (start + size) / recording.sfreq / speed - time.monotonic()))
            yield eeg_uv[..., start : start + size]

    channels = tuple(samples_of(recording)) if recording.further_eeg_uv else None
    return Source(
        recording.source,
        recording.sfreq,
        chunks(),
        reference,
        False,
        recording.amplifier,
        recording.simulated,
        channels,
        recording.events,
    )


def _arriving_lines() -> Iterator[list[str]]:
    """Whole lines as they come, and none while nothing does. A thread reads, since Windows cannot poll a pipe."""
    blocks: queue.Queue[bytes] = queue.Queue(maxsize=16)

    def read() -> None:
        while block := os.read(0, 2**16):
            blocks.put(block)
        blocks.put(b"")

    threading.Thread(target=read, daemon=True).start()
    rest, block = b"", b" "
    while block:
        try:
            block = blocks.get(timeout=POLL_S)
        except queue.Empty:
            yield []
            continue
        *lines, rest = (rest + (block or b"\n")).split(b"\n")
        require(len(rest) <= _MAX_LINE_BYTES, "is not lines of text")
        yield [text for line in lines if (text := line.decode("utf-8-sig", "replace").strip())]


class _RateCheck:
    """Stops a stream whose first stamps contradict --sfreq: at a wrong rate, every frequency would be misread."""

    def __init__(self, sfreq: float) -> None:
        self._sfreq, self._stamps_s = sfreq, _NOTHING
        self._needed = round(4 * sfreq)

    def add(self, time_s: np.ndarray) -> None:
        if len(self._stamps_s) < self._needed:
            self._stamps_s = np.append(self._stamps_s, time_s)
            if len(self._stamps_s) >= self._needed:
                from doa_dl.recordings.timing.stamps import (
                    from_stamps,  # SciPy, which a stream of bare samples does not need
                )

                from_stamps(self._stamps_s, self._sfreq)


def _standard_input(options: ReadOptions) -> Source:
    """One sample a line, or `time_s,eeg_uv`, whose times then show any gap. A garbled line is a lost sample.

    With `channels`, a line has a sample of each, in their order or under a header that names them.
    """
    require(options.sfreq, "does not say its sampling rate: give it with --sfreq")
    sfreq, count = float(options.sfreq or 0), len(options.channels or [""])
    expected = ",".join(options.channels or ["eeg_uv"])
    separator = re.compile(r"\s*[;\t]\s*|\s+" if options.decimal == "comma" else r"\s*[,;\t]\s*|\s+")

    def number(cell: str) -> float:
        try:
            return float(cell.replace(",", "."))
        except ValueError:
            return math.nan

    def chunks() -> Iterator[np.ndarray]:
        width, last_s, places = 0, math.nan, list(range(-count, 0))
        unit, time_unit, rate_check = options.unit, options.time_unit, _RateCheck(sfreq)
        for lines in _arriving_lines():
            rows = [separator.split(re.sub(r"\s+(?=[(\[])", "", line)) for line in lines]
            if rows and not width:
                width = len(rows[0])
                require(
                    width - count in (0, 1), f"has {width} columns: send lines of {expected}, or of time_s,{expected}"
                )
                if math.isnan(number(rows[0][0])) and rows[0][0].lower() != "nan":
                    titles, stated = zip(*map(names.split_unit, rows.pop(0)), strict=True)
                    if options.channels:
                        order = standing_in(titles[-count:], options.channels)
                        places = [titles.index(title) - width for title in order]
                        require(len(set(stated[-count:])) == 1, "its channels must have one unit")
                    unit, time_unit = unit or stated[-1], time_unit or (stated[0] if width > count else None)
            eeg_uv = np.array(
                [[number(row[place]) if len(row) == width else math.nan for row in rows] for place in places]
            )
            eeg_uv *= names.MICROVOLTS[names.require_unit(unit or "uV", names.MICROVOLTS, "--unit")]
            if width <= count or not rows:
                yield eeg_uv
                continue
            time_s = np.array([number(row[0]) for row in rows])
            time_s *= names.SECONDS[names.require_unit(time_unit or "s", names.SECONDS, "--time-unit")]
            # A garbled line is dropped, and then shows as the gap that it is.
            whole = np.isfinite(time_s) & np.array([len(row) == width for row in rows])
            time_s, eeg_uv = time_s[whole], eeg_uv[:, whole]
            if not len(time_s):
                continue
            require(not (np.diff(time_s, prepend=last_s) < 0).any(), "its time runs backwards")
            rate_check.add(time_s)
            yield from with_gaps(time_s, eeg_uv, last_s, sfreq, max(0.11, 1.5 / sfreq))
            last_s = time_s[-1]

    return Source("standard input", sfreq, chunks(), channels=options.channels)
