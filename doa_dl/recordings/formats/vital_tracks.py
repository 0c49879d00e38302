"""The tracks of Vital Recorder, from either of the files that hold them."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from doa_dl.errors import require
from doa_dl.recordings.agents import agent_track
from doa_dl.recordings.amplifier import found_in_file
from doa_dl.recordings.channels import Channel, Contents
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.recording import Track
from doa_dl.recordings.tables import names
from doa_dl.recordings.timing.timebase import from_blocks

_BIS_CHANNELS = ("BIS/EEG1_WAV", "EEG1_WAV")
_JITTER_S = 0.1  # blocks are stamped as they arrive, a little early or late
_MOST_OVERLAP = 0.25  # of a wave's samples; more means that two were written under one name


@dataclass(frozen=True, eq=False)
class Stretch:
    """A track as one connection of its device gave it. A wave's `values` are blocks, which `scale` makes physical."""

    name: str
    kind: Literal["wave", "number", "text"]
    unit: str
    time_s: np.ndarray  # since 1970, in order
    values: Sequence[Any]
    sfreq: float = 0
    scale: Callable[[np.ndarray], np.ndarray] = np.asarray


def from_counts(stored: np.ndarray, kind: type[np.integer], gain: float, offset: float) -> np.ndarray:
    """Scale a wave of integers of this `kind`. Packed files fill their gaps with the far end of its range."""
    limits = np.iinfo(kind)
    samples = stored.astype(np.float64)
    samples[stored == (limits.min or limits.max)] = np.nan
    return samples * gain + offset


def contents_of(stretches: Sequence[Stretch], ahead_of_utc_min: float | None, options: ReadOptions) -> Contents:
    """A device that was connected again has its tracks twice, under its name or as BIS2. In turn, they are one."""
    require(stretches, "holds no data")
    origin_s = min(stretch.time_s[0] for stretch in stretches)
    start = datetime(1970, 1, 1) + timedelta(seconds=origin_s, minutes=ahead_of_utc_min or 0)
    contents = Contents([], start=start, start_zoned=ahead_of_utc_min is None, in_blocks=True)
    for name, own in _by_track(stretches, options, contents).items():
        first, time_s = own[0], np.concatenate([stretch.time_s for stretch in own]) - origin_s
        values = [value for stretch in own for value in stretch.values]
        if first.kind == "wave":
            amplifier = found_in_file("bis") if re.match(r"BIS\d*/EEG|EEG\d_WAV", name) else None
            contents.channels.append(
                Channel(name, round(first.sfreq, 4), first.unit, partial(_wave, own, time_s), amplifier)
            )
        elif first.kind == "number":
            contents.tracks[name] = Track(
                time_s, np.array(values, dtype=np.float64), names.known_unit(first.unit) or first.unit
            )
        elif names.is_event_heading(name):
            contents.events += zip(time_s.tolist(), values, strict=True)
        elif agents := agent_track(name, time_s, values):
            contents.tracks |= agents
        else:
            contents.unused.append(f"track {name}")
    offered = [channel.name for channel in contents.channels]
    contents.default_channel = next((name for name in _BIS_CHANNELS if name in offered), None)
    return contents


def _by_track(stretches: Sequence[Stretch], options: ReadOptions, contents: Contents) -> dict[str, list[Stretch]]:
    """Each track's stretches in the order of time. Those that cannot be one keep apart, as `NAME#1` and `NAME#2`."""
    known, alike = {stretch.name for stretch in stretches}, defaultdict(list)
    wanted = " ".join(options.channels or [options.channel or ""])
    for stretch in stretches:
        plain = re.sub(r"^(.*?\D)\d/", r"\1/", stretch.name)
        is_asked_for = f"{stretch.name.partition('/')[0]}/" in wanted
        alike[plain if plain in known and not is_asked_for else stretch.name].append(stretch)
    tracks, joined, apart = {}, [], []
    for name, own in alike.items():
        own.sort(key=lambda stretch: stretch.time_s[0])
        others = [stretch.name for stretch in own if stretch.name != name] or [name] * (len(own) > 1)
        if all(_follows(*pair) for pair in pairwise(own)):
            tracks[name] = own
            joined += others
        else:
            titles = names.distinct_labels([stretch.name for stretch in own])
            tracks |= {title: [stretch] for title, stretch in zip(titles, own, strict=True)}
            apart += titles
    contents.notes += [
        f"a device was connected again, and these go on from its first tracks: {', '.join(joined)}"
    ] * bool(joined)
    contents.doubts += [f"these tracks are there twice, and cannot be joined: {', '.join(apart)}"] * bool(apart)
    return tracks


def _follows(earlier: Stretch, later: Stretch) -> bool:
    alike = (earlier.kind, earlier.unit, earlier.sfreq) == (later.kind, later.unit, later.sfreq)
    return alike and earlier.time_s[-1] < later.time_s[0]


def _wave(stretches: Sequence[Stretch], onsets_s: np.ndarray) -> np.ndarray:
    lengths, (first, *_) = np.array([len(block) for stretch in stretches for block in stretch.values]), stretches
    overlap_s = (onsets_s[:-1] + lengths[:-1] / first.sfreq - onsets_s[1:] - _JITTER_S).clip(0).sum()
    samples = np.concatenate([stretch.scale(np.concatenate(stretch.values)) for stretch in stretches])
    timebase = from_blocks(onsets_s, lengths, first.sfreq, _JITTER_S)
    require(
        overlap_s * first.sfreq <= _MOST_OVERLAP * len(samples)
        or len(samples) * (1 - _MOST_OVERLAP) <= timebase.size - timebase.positions[0],
        f"its track {first.name} holds two signals at once",
    )
    return timebase.place(samples.astype(np.float64))
