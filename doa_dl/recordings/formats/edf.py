"""EDF, EDF+ and BDF. Each signal keeps its rate, and a pause between data records stays a gap.

A file that was cut short gives what it holds, with a doubt. `HP:0Hz` with a cut-off at half the rate is many programs'
default, and so states no amplifier.
"""

import math
import re
from datetime import timedelta
from functools import partial
from pathlib import Path

import numpy as np

from doa_dl.errors import require
from doa_dl.recordings.amplifier import from_prefiltering
from doa_dl.recordings.channels import Channel, Contents, slow_track
from doa_dl.recordings.formats.edf_header import Header, Signal, read_header
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.tables import names
from doa_dl.recordings.timing.timebase import from_blocks

_FASTEST_TRACK_HZ = 20
_JITTER_S = 0.005  # of a record's stamp, which some writers round
_CHUNK_BYTES = 2**24
_STAMP = rb"[-+]\d+([.,]\d*)?(?=\x14\x14)"
_ANNOTATION = re.compile(rb"([-+]\d{1,12}(?:[.,]\d*)?)(?:\x15(\d+(?:[.,]\d*)?)?[\d.,]*)?\x14([^\x00]*)")


def read(path: Path, options: ReadOptions) -> Contents:
    header = read_header(path)
    contents = Contents([], start=header.start, notes=header.notes, doubts=header.doubts)
    annotations = [
        _stored(path, header, signal) for signal in header.signals if signal.is_annotations and signal.samples
    ]
    onsets_s = _record_onsets_s(annotations[0] if annotations else np.empty((0, 0)), header, contents)
    entries = _entries(annotations)
    contents.events = [(onset_s, text) for onset_s, _, text in entries]
    contents.unused += [f"signal {signal.label}" for signal in header.signals if not signal.samples]
    contents.take_durations(entries)
    signals = [signal for signal in header.signals if signal.samples and not signal.is_annotations]
    for label, signal in zip(names.distinct_labels([signal.label for signal in signals]), signals, strict=True):
        sfreq, load = signal.samples / header.record_s, partial(_samples, path, header, signal, onsets_s)
        if not names.role_of(label) and sfreq > _FASTEST_TRACK_HZ:
            amplifier = from_prefiltering(signal.prefiltering, sfreq)
            contents.channels.append(Channel(label, sfreq, signal.unit, load, amplifier))
        elif math.isnan(signal.gain):
            findings = contents.doubts if names.role_of(label) else contents.notes
            findings.append(f"signal {label} has an empty or unreadable range in the header, and was not read")
            contents.unused.append(f"signal {label}")
        else:
            # A missing code of 0 comes back as a small number, unless 0 happens to be a digital step.
            values = np.where(np.abs(values := load()) < abs(signal.gain) * 0.999, 0, values)
            unit = names.known_unit(signal.unit) or signal.unit
            contents.tracks[label] = slow_track(np.arange(len(values)) / sfreq, values, unit)
    return contents


def _stored(path: Path, header: Header, signal: Signal) -> np.ndarray:
    """A signal's bytes, a row for each record. The other signals pass through memory a chunk at a time."""
    width, record_bytes = header.sample_bytes, header.sample_bytes * sum(other.samples for other in header.signals)
    stored, at_once = np.empty((header.records, width * signal.samples), np.uint8), _CHUNK_BYTES // record_bytes + 1
    with path.open("rb") as file:
        file.seek(header.data_offset)
        for start in range(0, header.records, at_once):
            rows = stored[start : start + at_once]
            records = np.fromfile(file, np.uint8, len(rows) * record_bytes).reshape(len(rows), -1)
            rows[:] = records[:, width * signal.first :][:, : rows.shape[1]]
    return stored


def _samples(path: Path, header: Header, signal: Signal, onsets_s: np.ndarray) -> np.ndarray:
    require(
        not math.isnan(signal.gain),
        f"signal {signal.label} has an empty or unreadable range in the header, so its values cannot be scaled",
    )
    stored = _stored(path, header, signal)
    if header.sample_bytes == 2:
        counts = stored.view("<i2").ravel()
    else:
        low, middle, high = stored.reshape(-1, 3).T
        counts = high.view(np.int8).astype(np.int32) << 16 | middle.astype(np.int32) << 8 | low
    lengths, sfreq = np.full(len(onsets_s), signal.samples), signal.samples / header.record_s
    return from_blocks(onsets_s, lengths, sfreq, _JITTER_S).place(counts * signal.gain + signal.offset)


def _entries(annotations: list[np.ndarray]) -> list[tuple[float, float, str]]:
    """Each annotation's onset, duration and text.

    Onsets count from the header's start, which the first record may follow by a fraction of a second.
    """
    first = re.match(_STAMP, annotations[0][:1].tobytes()) if annotations else None
    origin_s = _seconds(first[0]) if first else 0.0
    return [
        (_seconds(entry[1]) - origin_s, _seconds(entry[2] or b"0"), _decoded(text).strip())
        for stored in annotations
        for entry in _ANNOTATION.finditer(stored.tobytes())
        for text in entry[3].split(b"\x14")
        if text.strip()
    ]


def _decoded(text: bytes) -> str:
    """The standard asks for UTF-8, and older writers use Latin-1."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin-1")


def _seconds(stamp: bytes) -> float:
    return float(stamp.replace(b",", b"."))


def _record_onsets_s(records: np.ndarray, header: Header, contents: Contents) -> np.ndarray:
    """When each data record began. Its stamps count even if the header says that there is no pause."""
    even_s = np.arange(header.records) * header.record_s
    stamps = [re.match(_STAMP, record.tobytes()) for record in records]
    onsets_s = np.array([_seconds(stamp[0]) if stamp else np.nan for stamp in stamps])
    if (stamped := np.flatnonzero(np.isfinite(onsets_s))).size:
        lag_s = (onsets_s - even_s)[stamped]
        if (np.diff(lag_s) > -max(_JITTER_S, 0.001 * header.record_s)).all():
            lag_s = lag_s[(np.searchsorted(stamped, np.arange(header.records), side="right") - 1).clip(0)]
            if contents.start is not None and 0 <= lag_s[0] < 1:  # the header's start is in whole seconds
                contents.start += timedelta(seconds=float(lag_s[0]))
            if not header.discontinuous and lag_s[-1] - lag_s[0] > max(0.1, 0.001 * even_s[-1]):
                contents.doubts.append(
                    "its header says that it has no pause, but its records' stamps show one, and were believed"
                )
            elif not header.discontinuous:
                return even_s
            return even_s + lag_s - lag_s[0]
        require(
            not header.discontinuous or not np.ptp(onsets_s[stamped]), "time runs backwards between its data records"
        )
    if header.discontinuous:
        contents.doubts.append(
            "its header says that it has pauses, but its records do not say when they began: they were joined"
        )
    return even_s
