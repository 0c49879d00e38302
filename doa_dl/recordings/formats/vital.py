"""Vital Recorder files, through the vitaldb package's parser.

Its `to_numpy` is not used: that resamples without a filter and gives NaN for a track that is not there.
"""

import contextlib
import gzip
import io
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from doa_dl.errors import import_extra, require
from doa_dl.recordings import limits
from doa_dl.recordings.amplifier import found_in_file
from doa_dl.recordings.channels import Channel, Contents
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.recording import Track
from doa_dl.recordings.tables import names
from doa_dl.recordings.timing.timebase import from_blocks

_WAVE, _NUMBER, _TEXT = 1, 2, 5
_LAST_FLOAT_FORMAT = 2  # later formats are integers, with a gain and an offset
_BIS_CHANNEL = "BIS/EEG1_WAV"
_JITTER_S = 0.1  # blocks are stamped as they arrive, a little early or late


def read(path: Path, options: ReadOptions) -> Contents:
    vitaldb = import_extra("vitaldb", "vital")
    _check_container(path)
    with contextlib.redirect_stdout(io.StringIO()) as complaints:  # its only way to report a fault
        # Absolute, since the package downloads what looks like an address.
        file = vitaldb.VitalFile(str(path.resolve()))
    require(not complaints.getvalue(), "is damaged: a packet cannot be read")
    tracks = {name: track for name, track in file.trks.items() if track.recs}
    require(tracks, "holds no data")
    origin = min(record["dt"] for track in tracks.values() for record in track.recs if record["dt"] > 0)
    contents = Contents([], start=datetime(1970, 1, 1) + timedelta(seconds=origin, minutes=-file.dgmt))
    for name, track in tracks.items():
        records = sorted((record for record in track.recs if record["dt"] > 0), key=lambda record: record["dt"])
        time_s = np.array([record["dt"] - origin for record in records])
        if track.type == _WAVE and track.srate > 0 and records:
            load = partial(_wave, track, records, time_s)
            amplifier = found_in_file("bis") if name.startswith("BIS/EEG") else None
            contents.channels.append(Channel(name, round(track.srate, 4), track.unit, load, amplifier))
        elif track.type == _NUMBER:
            values = np.array([record["val"] for record in records], dtype=np.float64)
            contents.tracks[name] = Track(time_s, values, names.known_unit(track.unit) or track.unit)
        elif track.type == _TEXT and names.is_event_heading(name):
            contents.events += [(record["dt"] - origin, record["val"]) for record in records]
    if _BIS_CHANNEL in tracks:
        contents.default_channel = _BIS_CHANNEL
    return contents


def _check_container(path: Path) -> None:
    """The parser takes a cut-off file for a whole one, and has no limit on what it unpacks."""
    with gzip.open(path) as file:
        require(file.read(4) == b"VITA", "is not a Vital Recorder file")
        while file.read(2**22):
            require(
                file.tell() <= limits.MAX_VITAL_BYTES,
                f"unpacks to over the limit of {limits.MAX_VITAL_BYTES // 2**30} GiB",
            )


def _wave(track: Any, records: list[dict[str, Any]], onsets_s: np.ndarray) -> np.ndarray:
    timebase = from_blocks(onsets_s, np.array([len(record["val"]) for record in records]), track.srate, _JITTER_S)
    stored = np.concatenate([record["val"] for record in records])
    samples = stored.astype(np.float64)
    if track.fmt > _LAST_FLOAT_FORMAT:
        # Packed files fill their gaps with the far end of the integer range.
        kind = np.iinfo(stored.dtype)
        samples[stored == (kind.min or kind.max)] = np.nan
        samples = samples * track.gain + track.offset
    return timebase.place(samples)
