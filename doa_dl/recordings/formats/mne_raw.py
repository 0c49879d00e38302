"""All that MNE reads, and an MNE `Raw` that is already in memory.

A label that MNE scaled as a voltage is given back its value. MNE closes up pauses, which is a doubt.
"""

from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from doa_dl.errors import UserError, cause_of, first_line, import_extra
from doa_dl.recordings import limits
from doa_dl.recordings.channels import Channel, Contents, slow_track
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.recording import Track
from doa_dl.recordings.tables import names

FOLDER_SUFFIXES = (".mff", ".ds", ".mefd")
SUFFIXES = (
    ".fif",
    ".fif.gz",
    ".vhdr",
    ".ahdr",
    ".set",
    ".eeg",
    ".gdf",
    ".cnt",
    ".cdt",
    ".lay",
    ".nedf",
    ".nxe",
    ".ns3",
    *FOLDER_SUFFIXES,
)
# Other programs' files end in these too, or they accompany another. So they are read only if named.
UNLISTED_SUFFIXES = (".dat", ".data", ".raw", ".bin", ".dap", ".rs3", ".cef", ".dpa", ".sqd", ".con")
_SKIPS = ("bad_acq_skip",)
_JOINS = ("boundary", "bad boundary", "edge boundary", "new segment/")
_LEAST_LABEL = 1e-3  # no BIS and no gas stays under this, and each does once it has been scaled from µV to V


def read(path: Path, options: ReadOptions) -> Contents:
    mne = import_extra("mne", "mne")
    header = brainvision_header_of(path)
    with mne.utils.use_log_level("error"):
        reader = mne.io.read_raw_egi if path.suffix.lower() == ".raw" else mne.io.read_raw
        try:
            return contents(reader(header or path, preload=False))
        except ImportError as error:  # MNE leaves some formats to further packages
            raise UserError(f"MNE needs another package for this format: {first_line(error)}") from error


def brainvision_header_of(path: Path) -> Path | None:
    """A `.eeg` is BrainVision's data if it has a header beside it, and else Nihon Kohden's."""
    headers = (path.with_suffix(suffix) for suffix in (".vhdr", ".ahdr", ".VHDR"))
    return next(filter(Path.exists, headers), None) if path.suffix.lower() == ".eeg" else None


def fif_parts(path: Path) -> list[str]:
    """The names of the files that a FIF recording goes on in, by the links within them."""
    mne = import_extra("mne", "mne")
    try:
        return [
            Path(name).name for name in mne.io.read_raw_fif(path, on_split_missing="ignore", verbose="error").filenames
        ]
    except Exception as error:  # MNE fails on a damaged file in many ways
        raise cause_of(error, first_line(error)) from error


def read_fieldtrip(path: Path, variable: str) -> Contents:
    """FieldTrip's structure states no unit, and MNE hands its numbers on as they are."""
    mne = import_extra("mne", "mne")
    with mne.utils.use_log_level("error"):
        try:
            found = contents(mne.io.read_raw_fieldtrip(path, None, variable), unit="")
        except RuntimeError as error:
            raise UserError(f"its FieldTrip structure is not one continuous trial ({first_line(error)})") from error
    found.infers_unit = True
    return found


def contents(raw: Any, unit: str = "V") -> Contents:
    """MNE works in volts."""
    sfreq = float(raw.info["sfreq"])
    limits.check_size(raw.n_times, sfreq)

    def load(number: int) -> np.ndarray:
        samples = raw.get_data([number], verbose="error")[0]
        for note in raw.annotations:  # MNE fills a pause in acquisition with zeros
            if note["description"].lower() in _SKIPS:
                start = round((note["onset"] - raw.first_time) * sfreq)
                samples[max(0, start) : start + round(note["duration"] * sfreq)] = np.nan
        return samples

    found = Contents([], events=[(note["onset"] - raw.first_time, note["description"]) for note in raw.annotations])
    if (measured := raw.info["meas_date"]) is not None:
        found.start = measured.replace(tzinfo=None) + timedelta(seconds=raw.first_time)
    for number, (name, kind) in enumerate(zip(raw.ch_names, raw.get_channel_types(), strict=True)):
        if names.role_of(name):
            track = slow_track(np.arange(raw.n_times) / sfreq, load(number), names.split_unit(name)[1])
            found.tracks[name] = _as_written(track, name, getattr(raw, "_orig_units", {}).get(name, ""), found)
        elif kind == "stim":
            found.unused.append(f"channel {name}")
        else:
            found.channels.append(Channel(name, sfreq, unit, partial(load, number)))
    found.take_durations(
        (note["onset"] - raw.first_time, note["duration"], note["description"])
        for note in raw.annotations
        if note["duration"] > 1.5 / sfreq and note["description"].lower() not in _SKIPS
    )
    found.notes += [f"it marks {name} as bad" for name in raw.info["bads"]]
    if joins := _joins(raw):
        found.doubts.append(
            f"it was paused or cut {joins} times, and those gaps are closed up: labels from another file shift"
        )
    return found


def _as_written(track: Track, name: str, stated_unit: str, found: Contents) -> Track:
    """MNE takes most channels for voltages and scales them, whatever they hold. That is undone by their size."""
    largest = track.values[track.values > 0].max(initial=0)
    lowest = 1 if names.role_of(name) in ("bis", "sqi") else 0.05
    factor = (
        1e3 if names.known_unit(stated_unit) == "mV" and largest < lowest else 1e6 if 0 < largest < _LEAST_LABEL else 1
    )
    if factor > 1:
        found.notes.append(f"MNE scaled {name} as a voltage, and that was undone")
    unit = track.unit or (known if (known := names.known_unit(stated_unit)) in names.VOLUME_PERCENT else "")
    return Track(track.time_s, (track.values * factor).round(4), unit)  # float32 would leave BIS 100 at 100.000003


def _joins(raw: Any) -> int:
    onsets = {note["onset"] for note in raw.annotations if note["description"].lower().startswith(_JOINS)}
    marked = sum(2 / raw.info["sfreq"] < onset - raw.first_time < raw.times[-1] for onset in onsets)
    # MNE joins the blocks of a Nihon Kohden file, and marks nothing.
    extras = next(iter(getattr(raw, "_raw_extras", [])), None)
    header = extras.get("header") if isinstance(extras, dict) else None
    blocks = header.get("controlblocks", [{}])[0].get("n_datablocks", 1) if isinstance(header, dict) else 1
    return max(marked, int(blocks) - 1)
