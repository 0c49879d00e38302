"""Where a monitor's samples come from: a replayed file, standard input, or Lab Streaming Layer."""

import math
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from doa_dl.errors import UserError, prefix_errors, require, warn
from doa_dl.monitor import standard_input
from doa_dl.monitor.lsl import open_stream
from doa_dl.monitor.source import POLL_S, Source
from doa_dl.recordings.montage import as_array, samples_of
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.recording import Recording, Track


def is_live(text: str) -> bool:
    """Tell whether a source, as the user names it, is a stream and no file."""
    return text in ("-", "lsl") or text.startswith("lsl:")


def open_source(text: str, options: ReadOptions, speed: float, label: dict | None) -> Source:
    """`label` has the settings of the reference to show beside a replay, if one is wanted."""
    if text == "-":
        with prefix_errors(standard_input.NAME):
            return standard_input.open_standard_input(options)
    if is_live(text):
        with prefix_errors(text):
            return open_stream(text[4:].lstrip("/"), options)
    return _replay(Path(text), options, speed, label)


def _replay(path: Path, options: ReadOptions, speed: float, label: dict | None) -> Source:
    from doa_dl.recordings.reading import read_file, warn_of_doubts

    recording = read_file(path, options, with_labels=label is not None)
    warn_of_doubts(recording.source, recording.doubts)
    if "events" in recording.label_problems:
        warn(f"the page shows no events: {recording.label_problems['events']}")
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
