"""Vital Recorder files, through the vitaldb package's parser.

Its `to_numpy` is not used: that resamples without a filter and gives NaN for a track that is not there.

The EEG is `BIS/EEG1_WAV` by default. A device that was plugged in again goes on in the same track.
"""

import contextlib
import gzip
import io
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from doa_dl.errors import import_extra, require
from doa_dl.recordings import limits
from doa_dl.recordings.channels import Contents
from doa_dl.recordings.formats.vital_tracks import Stretch, contents_of, from_counts
from doa_dl.recordings.options import ReadOptions

_KINDS: dict[int, Any] = {1: "wave", 2: "number", 5: "text"}
_LAST_FLOAT_FORMAT = 2  # later formats are integers, with a gain and an offset


class _EveryTrack(dict):
    """The parser keeps tracks by name, and so would lose one when another of its name is declared."""

    def __init__(self) -> None:
        super().__init__()
        self.declared: list[tuple[str, Any]] = []

    def __setitem__(self, name: str, track: Any) -> None:
        super().__setitem__(name, track)
        self.declared.append((name, track))


def read(path: Path, options: ReadOptions) -> Contents:
    file = import_extra("vitaldb", "vital").VitalFile()
    _check_container(path)
    file.trks, file.dtstart, file.dtend = _EveryTrack(), 0, 0
    with contextlib.redirect_stdout(io.StringIO()) as complaints:  # its only way to report a fault
        # Absolute, since the package downloads what looks like an address.
        file.load_vital(str(path.resolve()))
    require(not complaints.getvalue(), "is damaged: a packet cannot be read")
    stretches, unused = [], []
    for name, track in file.trks.declared:
        records = sorted((record for record in track.recs if record["dt"] > 0), key=lambda record: record["dt"])
        kind, last = _KINDS.get(track.type), file.trks[name]
        if records and kind and (kind != "wave" or track.srate > 0):
            time_s, values = np.array([record["dt"] for record in records]), [record["val"] for record in records]
            stretches.append(Stretch(name, kind, track.unit, time_s, values, track.srate, partial(_physical, track)))
        elif track is last:
            unused.append(f"the empty track {name}")
        else:  # the parser has given any records that it had to the last of its name
            same = all(getattr(track, key) == getattr(last, key) for key in ("fmt", "gain", "offset", "srate", "unit"))
            require(same or not last.recs, f"declares its track {name} twice, with different scales")
    contents = contents_of(stretches, -file.dgmt, options)
    contents.unused += unused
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


def _physical(track: Any, stored: np.ndarray) -> np.ndarray:
    if track.fmt <= _LAST_FLOAT_FORMAT:
        return stored.astype(np.float64)
    return from_counts(stored, stored.dtype.type, track.gain, track.offset)
