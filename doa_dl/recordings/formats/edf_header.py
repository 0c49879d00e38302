"""The header of an EDF or BDF file, read as leniently as viewers read it.

Libraries refuse a whole file for a flaw in any field. Here a field is judged only where it is used, and those that
name the patient are never decoded.
"""

import math
import re
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from doa_dl.errors import require
from doa_dl.recordings import limits

_BLOCK = 256
_FIELDS = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical_min": 8,
    "physical_max": 8,
    "digital_min": 8,
    "digital_max": 8,
    "prefiltering": 80,
    "samples": 8,
}


class Signal(NamedTuple):
    """`gain` and `offset` turn its counts into `unit`. They are NaN if the header does not give its ranges."""

    label: str
    unit: str
    prefiltering: str
    gain: float
    offset: float
    first: int  # of its samples within a record
    samples: int  # in each record

    @property
    def is_annotations(self) -> bool:
        return self.label.casefold() in ("edf annotations", "bdf annotations")


class Header(NamedTuple):
    signals: list[Signal]
    data_offset: int
    sample_bytes: int
    records: int  # that are there whole
    record_s: float
    start: datetime | None
    discontinuous: bool
    notes: list[str]
    doubts: list[str]


def _text(field: bytes) -> str:
    """Headers should be ASCII, but `µV` turns up in both Latin-1 and UTF-8, and padding in NULs."""
    field = field.partition(b"\0")[0].strip()
    try:
        return field.decode()
    except UnicodeError:
        return field.decode("latin-1")


def _number(field: bytes) -> float:
    try:
        value = float(_text(field).replace(",", "."))
    except ValueError:
        return math.nan
    return value if math.isfinite(value) else math.nan


def read_header(path: Path) -> Header:
    """The count of records comes from the file's size, so that nothing is allocated for what the header claims."""
    with path.open("rb") as file:
        fixed = file.read(_BLOCK)
        count = _number(fixed[252:])
        require(len(fixed) == _BLOCK and count >= 1 and count % 1 == 0, "is not an EDF or BDF file")
        fields = {name: [file.read(size) for _ in range(int(count))] for name, size in _FIELDS.items()}
    data_offset, size = _BLOCK * (int(count) + 1), path.stat().st_size
    require(size >= data_offset, "is cut short within its header")
    signals = _signals(fields)
    sample_bytes = 3 if fixed[0] == 0xFF or (path.suffix.lower() == ".bdf" and fixed[:1] != b"0") else 2
    record_bytes = sample_bytes * sum(signal.samples for signal in signals)
    require(record_bytes, "its header describes no samples")
    notes, doubts, stated_offset = [], [], _number(fixed[184:192])
    if stated_offset != data_offset:
        if data_offset < stated_offset < size and (size - stated_offset) % record_bytes == 0:
            data_offset = int(stated_offset)
        notes.append(f"its header misstates its own size, or is padded; the samples were read from byte {data_offset}")
    records, claimed, record_s = (size - data_offset) // record_bytes, _number(fixed[236:244]), _number(fixed[244:252])
    require(records, "is cut short: it holds no whole data record")
    limits.check_count(records * max(signal.samples for signal in signals))
    if records < claimed - 1:
        doubts.append(f"is cut short: its header announces {claimed:.0f} data records, but it holds {records}")
    elif records != claimed:
        notes.append(f"holds {records} whole data records; its header says {_text(fixed[236:244]) or 'nothing'}")
    if not record_s > 0:
        doubts.append("its header gives no duration of a data record, so the rate rests on the usual 1 s")
    start = _start(fixed)
    notes += ["its header gives no valid start time"] * (start is None)
    discontinuous = fixed[192:197] in (b"EDF+D", b"BDF+D")
    return Header(
        signals,
        data_offset,
        sample_bytes,
        records,
        record_s if record_s > 0 else 1.0,
        start,
        discontinuous,
        notes,
        doubts,
    )


def _signals(fields: dict[str, list[bytes]]) -> list[Signal]:
    signals, first = [], 0
    for place, label in enumerate(map(_text, fields["label"])):
        samples = _number(fields["samples"][place])
        require(samples >= 0 and samples % 1 == 0, f"its header does not say how many samples signal {place + 1} has")
        low, high, lowest, highest = (_number(fields[name][place]) for name in list(_FIELDS)[3:7])
        gain = (high - low) / (highest - lowest) if high != low and highest != lowest else math.nan
        unit, prefiltering = _text(fields["unit"][place]), _text(fields["prefiltering"][place])
        signals.append(
            Signal(label or f"signal{place + 1}", unit, prefiltering, gain, low - gain * lowest, first, int(samples))
        )
        first += int(samples)
    return signals


def _start(fixed: bytes) -> datetime | None:
    """An anonymised or impossible date becomes 1 January 1970: the time of day is still good."""
    date, clock = ([int(part) for part in re.findall(rb"\d+", field)] for field in (fixed[168:176], fixed[176:184]))
    try:
        hours, minutes, seconds = clock
        start = datetime(1970, 1, 1, hours, minutes, seconds)
    except ValueError:
        return None
    try:
        day, month, year = date
        anonymised = fixed[88:].startswith(b"Startdate X") or date == [1, 1, 85]
        return start if anonymised else start.replace(year + (1900 if year >= 85 else 2000), month, day)
    except ValueError:
        return start
