"""Recordings of Lab Streaming Layer, through pyxdf."""

import gzip
import logging
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from doa_dl.errors import import_extra, require
from doa_dl.recordings import limits
from doa_dl.recordings.channel_names import choose_channels
from doa_dl.recordings.channels import Channel, Contents, slow_track
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.tables import names
from doa_dl.recordings.timing.stamps import from_stamps

_FASTEST_TRACK_HZ = 20


class _Complaints(logging.Handler):
    """pyxdf skips what it cannot read, and says so only in its log."""

    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.count = 0

    def emit(self, record: logging.LogRecord) -> None:
        self.count += 1


def read(path: Path, options: ReadOptions) -> Contents:
    contents = Contents([])
    streams = [
        stream
        for stream in _load(path, contents)
        if isinstance(stream["time_series"], np.ndarray) and len(stream["time_stamps"])
    ]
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
    timebase = from_stamps(stream["time_stamps"], options.sfreq, _nominal_hz(stream) or None)
    contents.take_findings(timebase)

    def load(number: int) -> np.ndarray:
        return timebase.place(stream["time_series"][:, number].astype(np.float64))

    contents.channels = [
        Channel(name, timebase.sfreq, unit, partial(load, places[name][1])) for name, unit in waves.items()
    ]
    for name, (source, number) in places.items():
        if name not in waves:
            unit = _channels(source)[number][1]
            values = source["time_series"][:, number].astype(np.float64)
            contents.tracks[name] = slow_track(
                source["time_stamps"] - stream["time_stamps"][0], values, names.known_unit(unit) or unit
            )
    return contents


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
