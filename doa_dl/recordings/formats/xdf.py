"""Recordings of Lab Streaming Layer, through pyxdf.

Other streams become labels, and markers events. Of two EEG streams, choose one as `--channel STREAM/Fp1`.
"""

import gzip
import logging
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from doa_dl.errors import import_extra, require
from doa_dl.recordings import limits
from doa_dl.recordings.agents import agent_track
from doa_dl.recordings.channel_names import choose_channels
from doa_dl.recordings.channels import Channel, Contents, slow_track
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.numbers import MISSING
from doa_dl.recordings.timing.stamps import from_stamps

_FASTEST_TRACK_HZ = 20
_ENDS_WITHIN_S = 5


class _Complaints(logging.Handler):
    """pyxdf skips what it cannot read, and says so only in its log."""

    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.count = 0

    def emit(self, record: logging.LogRecord) -> None:
        self.count += 1


def read(path: Path, options: ReadOptions) -> Contents:
    contents = Contents([])
    every = _load(path, contents)
    contents.unused += [
        f"the empty stream {_text(own['info'], 'name')}" for own in every if not len(own["time_stamps"])
    ]
    every = [stream for stream in every if len(stream["time_stamps"])]
    streams = [stream for stream in every if isinstance(stream["time_series"], np.ndarray)]
    fast = [
        stream
        for stream in streams
        if _nominal_hz(stream) > _FASTEST_TRACK_HZ or _text(stream["info"], "type").casefold() == "eeg"
    ]
    places: dict[str, tuple[Any, int]] = {}
    waves = {}
    for stream, title in zip(
        streams, names.distinct_labels([_text(stream["info"], "name") for stream in streams]), strict=True
    ):
        is_fast = any(stream is other for other in fast)
        for number, (label, unit) in enumerate(_channels(stream)):
            name = f"{title}/{label}" if (len(fast) > 1 and is_fast) or label in places else label
            places[name] = stream, number
            if is_fast and not names.role_of(label):
                waves[name] = unit

    chosen = [places[name][0] for _, name in choose_channels(list(waves), options.wanted)]
    stream = chosen[0]
    require(all(other is stream for other in chosen), "channels of different streams cannot be combined")
    timebase = from_stamps(_without_leap(stream, every, contents), options.sfreq, _nominal_hz(stream) or None)
    contents.take_findings(timebase)

    def load(number: int) -> np.ndarray:
        return timebase.place(stream["time_series"][:, number].astype(np.float64))

    contents.channels = [
        Channel(name, timebase.sfreq, unit, partial(load, places[name][1])) for name, unit in waves.items()
    ]
    for other in every:
        if other is not stream:
            _take_markers(
                other, other["time_stamps"] - stream["time_stamps"][0], timebase.size / timebase.sfreq, contents
            )
    for name, (source, number) in places.items():
        if name not in waves:
            unit = _channels(source)[number][1]
            values = source["time_series"][:, number].astype(np.float64)
            contents.tracks[name] = slow_track(
                source["time_stamps"] - stream["time_stamps"][0], values, names.known_unit(unit) or unit
            )
    return contents


def _without_leap(stream: Any, every: list[Any], contents: Contents) -> np.ndarray:
    """The EEG's stamps. A device's clock can leap while the samples go on, which looks like a pause.

    The recorder stops all streams together. So it was a leap if the EEG ends with the others only once it is closed.
    """
    stamps_s = stream["time_stamps"]
    ends_s = [own["time_stamps"][-1] for own in every if own is not stream and _nominal_hz(own)]
    if not ends_s or len(stamps_s) < 3:
        return stamps_s
    steps_s = np.diff(stamps_s)
    place, over_s = int(steps_s.argmax()), stamps_s[-1] - max(ends_s)
    leap_s, at_s = steps_s[place] - np.median(steps_s), stamps_s[place] - stamps_s[0]
    if min(leap_s, over_s) <= 2 * _ENDS_WITHIN_S:
        return stamps_s
    jump = f"its EEG's stamps jump by {leap_s:.0f} s at {at_s:.0f} s"
    if abs(over_s - leap_s) > _ENDS_WITHIN_S or max(ends_s) <= stamps_s[place] + _ENDS_WITHIN_S:
        contents.doubts.append(f"{jump} and outlast its other streams: that was taken for a pause")
        return stamps_s
    contents.doubts.append(f"{jump}, and its other streams show no such pause: it was closed")
    return stamps_s - leap_s * (np.arange(len(stamps_s)) > place)


def _take_markers(stream: Any, time_s: np.ndarray, duration_s: float, contents: Contents) -> None:
    """A stream of text is events, and may name an agent too. So is one of codes that calls itself markers."""
    name, is_text = _text(stream["info"], "name"), not isinstance(stream["time_series"], np.ndarray)
    if is_text or _text(stream["info"], "type").casefold().startswith(("marker", "event", "trigger")):
        rows = [[cell.strip() if is_text else f"{cell:g}" for cell in row] for row in stream["time_series"]]
        contents.events += [
            (at_s, text) for at_s, row in zip(time_s.tolist(), rows, strict=True) for text in row if text
        ]
        contents.notes.append(f"the stream {name} was read as events")
        if is_text and all(agent_track(name, [0], row[:1]) or row[0].casefold() in MISSING for row in rows):
            contents.tracks |= agent_track(name, np.maximum.accumulate(time_s), [row[0] for row in rows])
    elif _nominal_hz(stream) and np.diff(time_s).max(initial=0) > max(duration_s, 10 / _nominal_hz(stream)):
        contents.doubts.append(f"the stamps of its stream {name} jump by more than the EEG lasts")


def _load(path: Path, contents: Contents) -> list[Any]:
    pyxdf, complaints, log = import_extra("pyxdf", "xdf"), _Complaints(), logging.getLogger("pyxdf")
    with gzip.open(path) if path.suffix.lower() == ".xdfz" else path.open("rb") as file:
        require(file.read(4) == b"XDF:", "is not an XDF file")
        while path.suffix.lower() == ".xdfz" and file.read(2**22):
            limits.check_bytes(file.tell())
    log.addHandler(complaints)
    try:
        # Its own smoothing of the stamps would close up any pause under a second.
        streams, _ = pyxdf.load_xdf(path, dejitter_timestamps=False)
    finally:
        log.removeHandler(complaints)
    contents.doubts += ["is damaged or cut short, and some of it was skipped"] * bool(complaints.count)
    return streams


def _text(node: Any, key: str) -> str:
    return str((node.get(key) or [""])[0] or "") if isinstance(node, dict) else ""


def _nominal_hz(stream: Any) -> float:
    return float(_text(stream["info"], "nominal_srate") or 0)


def _channels(stream: Any) -> list[tuple[str, str]]:
    """Each one's label and unit. The only channel of a stream that describes none takes the stream's name."""
    node, count = stream["info"], stream["time_series"].shape[1]
    for key in ("desc", "channels"):
        node = (node.get(key) or [None])[0] or {}
    described: list[Any] = [*node.get("channel", []), *[{}] * count][:count]
    unnamed = [_text(stream["info"], "name")] if count == 1 else [f"Ch{number + 1}" for number in range(count)]
    labels = names.distinct_labels(
        [_text(entry, "label") or name for entry, name in zip(described, unnamed, strict=True)]
    )
    return [(label, _text(entry, "unit")) for label, entry in zip(labels, described, strict=True)]
