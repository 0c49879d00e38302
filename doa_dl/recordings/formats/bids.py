"""The sidecars of a recording in a BIDS folder: its channels, its rate, its events and its physiology.

Labels come from `physio.tsv.gz` or `events.tsv`, and covariates and a `site` from `participants.tsv`.
"""

import gzip
import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from doa_dl.errors import NoEegError, UserError, first_line, prefix_errors, require
from doa_dl.pkpd.covariates import is_covariate
from doa_dl.recordings import limits
from doa_dl.recordings.amplifier import from_prefiltering
from doa_dl.recordings.channel_names import choose_channels
from doa_dl.recordings.channels import Contents, slow_track
from doa_dl.recordings.ledger import add_tracks
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.recording import Track
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.layout import open_table, text_rows

DESCRIPTION = "dataset_description.json"
COHORT_FILES = (DESCRIPTION, "participants.tsv", "participants.json")
_RECORDING = re.compile(r"sub-[^_]+(_[^_-]+-[^_]+)*_eeg\.(edf|bdf|vhdr|set|fif)", re.IGNORECASE)
_MAX_SIDECAR_BYTES = 2**28


def is_recording(path: Path) -> bool:
    return bool(_RECORDING.fullmatch(path.name))


def _entities(path: Path) -> set[str]:
    return set(path.name.split("_")[:-1])


def sidecars(path: Path, ending: str) -> list[Path]:
    """The files with this `ending` that apply to a recording by BIDS's inheritance, the most general first."""
    folders = list(path.absolute().parents[:4])
    root = next((place for place, folder in enumerate(folders) if (folder / DESCRIPTION).exists()), 0)
    found = [
        file
        for folder in reversed(folders[: root + 1])
        for file in sorted(folder.glob(f"*{ending}"), key=lambda file: len(file.name))
    ]
    applying = (file for file in found if file.name.rpartition("_")[2] == ending and not file.name.startswith("."))
    return [
        file
        for file in applying
        if {part for part in _entities(file) if not part.startswith("recording-")} <= _entities(path)
    ]


def files_of(path: Path) -> list[Path]:
    """The sidecars that are read for a recording."""
    nearest = (file for ending in ("channels.tsv", "events.tsv") for file in sidecars(path, ending)[-1:])
    return [
        *nearest,
        *(file for ending in ("eeg.json", "physio.tsv.gz", "physio.json") for file in sidecars(path, ending)),
    ]


def participants_of(path: Path) -> list[dict[str, str]]:
    """The rows of `participants.tsv`, with the units and the levels that its JSON gives written into the cells."""
    described = _metadata([path.with_suffix(".json")] if path.with_suffix(".json").is_file() else [])
    about = {_column(name): own for name, own in described.items() if isinstance(own, dict)}

    def spelled_out(name: str, cell: str) -> str:
        levels, unit = (about.get(name, {}).get(key) for key in ("Levels", "Units"))
        if name in ("sex", "gender") and isinstance(levels, dict) and cell.isdigit() and cell in levels:
            return str(levels[cell].get("Description", "") if isinstance(levels[cell], dict) else levels[cell])
        return f"{cell} {unit}" if unit and cell[-1:].isdigit() and is_covariate(name) else cell

    return [{name: spelled_out(name, cell) for name, cell in row.items()} for row in rows_of(path, "participant_id")]


def rows_of(path: Path, key: str) -> list[dict[str, str]]:
    """A sidecar table whose header has the column `key`. `n/a` becomes empty."""
    with prefix_errors(path):
        rows = text_rows(open_table(path, ReadOptions(), (key.replace("_", ""),)))
        return [{_column(heading): "" if cell == "n/a" else cell for heading, cell in row.items()} for _, row in rows]


def _column(heading: str) -> str:
    """As BIDS spells it, unless it carries a unit."""
    return heading.casefold() if "(" in heading or "[" in heading else names.key_of(heading)


def _metadata(files: list[Path]) -> dict[str, Any]:
    merged: dict[str, Any] = {}
    for file in files:
        try:
            require(file.stat().st_size <= _MAX_SIDECAR_BYTES, "is too large")
            merged |= json.loads(file.read_bytes())
        except (ValueError, TypeError) as error:
            raise UserError(f"{file}: is not a JSON object ({first_line(error)})") from error
    return merged


def apply_sidecars(path: Path, contents: Contents, options: ReadOptions, with_labels: bool) -> None:
    """Add to `contents` what the sidecars of the recording `path` say."""
    for file in sidecars(path, "channels.tsv")[-1:]:
        _apply_channels(file, contents, options)
    stated_hz = _metadata(sidecars(path, "eeg.json")).get("SamplingFrequency")
    sfreq = contents.chosen(options)[0][1].sfreq
    if isinstance(stated_hz, int | float) and sfreq and abs(stated_hz / sfreq - 1) > 0.01:
        contents.doubts.append(
            f"its sidecar states {stated_hz:g} Hz, but the file itself has {sfreq:g} Hz, and was believed"
        )
    if with_labels:
        for file in sidecars(path, "events.tsv")[-1:]:
            _apply_events(file, contents)
        for file in sidecars(path, "physio.tsv.gz"):
            _apply_physiology(file, path, contents)


def _apply_channels(file: Path, contents: Contents, options: ReadOptions) -> None:
    described = {row["name"]: row for row in rows_of(file, "name")}
    for place, channel in enumerate(contents.channels):
        row = described.get(channel.name, {})
        filters = " ".join(
            f"{kind}:{row[key]}" for kind, key in (("HP", "low_cutoff"), ("LP", "high_cutoff")) if row.get(key)
        )
        amplifier = channel.amplifier or from_prefiltering(filters, channel.sfreq or 0)
        contents.channels[place] = replace(channel, unit=channel.unit or row.get("units", ""), amplifier=amplifier)
    bad = {name for name, row in described.items() if row.get("status", "").casefold() == "bad"}
    eeg = [
        channel.name
        for channel in contents.channels
        if described.get(channel.name, {}).get("type", "EEG").upper() in ("EEG", "")
    ]
    if options.wanted is None and (good := [name for name in eeg if name not in bad] or eeg):
        try:
            contents.default_channel = choose_channels(good, None)[0][1]
        except NoEegError:  # the channels that it lists as EEG are not named so
            require(len(good) == 1, f"has several EEG channels ({', '.join(good)}): choose one with --channel")
    for _, channel in contents.chosen(options):
        contents.doubts += [f"{file.name} marks {channel.name} as bad"] * (channel.name in bad)
    contents.notes.append(f"its channels are described by {file.name}")


def _apply_events(file: Path, contents: Contents) -> None:
    """A column of numbers is a track. So is each `trial_type` that names a label and has a `value`."""
    events = pd.DataFrame(rows_of(file, "onset"))
    if events.empty:
        return
    numbers = events.apply(lambda column: pd.to_numeric(column.str.replace(",", "."), errors="coerce"))
    require((numbers["onset"].notna() | (events["onset"] == "")).all(), f"{file}: has an onset that is no number")
    order = numbers["onset"].dropna().sort_values(kind="stable").index
    events, numbers = events.loc[order], numbers.loc[order]
    kinds = events.get("trial_type", pd.Series("", order))
    series = {
        name: numbers[name] for name in numbers if name not in ("onset", "duration", "sample", "value", "trial_type")
    }
    spellings = kinds.map(names.key_of)
    for kind in kinds[~spellings.duplicated()] if "value" in numbers else []:
        if names.role_of(kind) or names.scale_of(kind):
            series[kind] = numbers["value"][spellings == names.key_of(kind)]
    # The sidecar takes the place of the file's own annotations, which it usually repeats.
    texts = kinds.where(kinds != "", events.get("value", ""))[~spellings.isin(list(map(names.key_of, series)))]
    contents.unused += [f"its own annotations, since {file.name} has the events"] * bool(contents.events)
    contents.events = [(numbers["onset"][row], text) for row, text in texts.items() if text]
    if "duration" in numbers:
        lasting = [(numbers["onset"][row], numbers["duration"][row], text) for row, text in texts.items()]
        contents.take_durations(lasting, file.name)
    for name, values in series.items():
        if len(values := values.dropna()):
            unit = "" if names.scale_of(name) else names.split_unit(name)[1]
            add_tracks(
                contents.tracks, {name: Track(numbers["onset"][values.index], values, unit)}, file.name, False, contents
            )
    read = ("onset", "duration", "trial_type", "value", *(name for name in contents.tracks if name in events))
    stated = (name for name in events if name not in read and events[name].str.strip("0.").any())
    contents.unused += [f"column {name} of {file.name}" for name in stated]
    listed = ", ".join(
        f"{kind} at {numbers['onset'][kinds == kind].iloc[0]:g} s" for kind in kinds.unique()[:8] if kind
    )
    contents.notes.append(
        f"{file.name} has {len(events)} events" + f", the first of each kind: {listed}" * bool(listed)
    )


def _apply_physiology(file: Path, recording: Path, contents: Contents) -> None:
    entities = _entities(file)
    about = _metadata([other for other in sidecars(recording, "physio.json") if _entities(other) <= entities])
    with prefix_errors(file):
        require(
            {"Columns", "SamplingFrequency", "StartTime"} <= set(about),
            "has no JSON with its Columns, SamplingFrequency and StartTime",
        )
        with gzip.open(file) as packed:
            while packed.read(2**22):
                limits.check_bytes(packed.tell())
        table = pd.read_csv(file, sep="\t", header=None, skip_blank_lines=False).apply(pd.to_numeric, errors="coerce")
        require(
            table.shape[1] == len(about["Columns"]),
            f"has {table.shape[1]} columns, and its JSON names {len(about['Columns'])}",
        )
    time_s = about["StartTime"] + np.arange(len(table)) / about["SamplingFrequency"]
    for name, values in zip(about["Columns"], table.to_numpy(float).T, strict=True):
        unit = about[name].get("Units", "") if isinstance(about.get(name), dict) else ""
        add_tracks(
            contents.tracks,
            {name: slow_track(time_s, values, names.known_unit(unit) or unit)},
            file.name,
            False,
            contents,
        )
    contents.notes.append(f"labels were read from {file.name}")
