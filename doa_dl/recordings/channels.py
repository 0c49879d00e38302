"""What a reader finds in a file, and how EEG in µV is made of it.

The default is the only frontal channel, else the only one named EEG, else the only one. An electrode finds its channel:
`Fp1` finds `EEG L1(Fp1)`. Repeated labels become `EEG#1` and `EEG#2`. Two tracks of one name are joined if one follows
the other, are one if they agree, and else must be chosen between.

EEG whose loud seconds have an SD under 0.5 µV, or whose quiet ones exceed 450 µV, is refused as being in another unit,
unless it is quiet suppression with a few bursts. Mains does not count as loud. Among several channels, such a one
is a gap. So are two signals that are woven into one channel.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import NamedTuple

import numpy as np

from doa_dl.errors import UserError, require
from doa_dl.recordings.amplifier import Amplifier, amplifier_of
from doa_dl.recordings.channel_names import choose_channels
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.recording import Event, Track
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.options import option_hint
from doa_dl.recordings.timing.timebase import Timebase
from doa_dl.recordings.woven import without_woven

# The median SD of a second. A recording's bursts stay above the first, and a child's slow waves below the
# second; the two are less than a thousandfold apart, so that a wrong unit cannot pass.
PLAUSIBLE_SD_UV = (0.5, 450.0)
_QUIETEST_SUPPRESSION_UV, _WEAKEST_BURST_UV = 0.1, 3.0
_MAX_TRACK_HZ = 2
_BAD = re.compile(r"(?i)(\w+/)?bad(?![a-z])")  # BrainVision puts a type in front
_MAINS_HZ = (50, 60, 100, 120, 150, 180)  # with the first harmonics
_MAINS_REACH_HZ = 2.5  # in the spectrum of one tapered second


@dataclass(frozen=True)
class Channel:
    """A waveform that is read only if it is chosen."""

    name: str
    sfreq: float | None
    unit: str
    load: Callable[[], np.ndarray]
    amplifier: Amplifier | None = None
    needs_copy: bool = True  # unless a recording may keep what `load` gives


@dataclass
class Contents:
    """`origin_s` is what the file's own clock of seconds read at the first EEG sample, where it has one.

    `notes` say what the reader inferred, and `doubts` what may be wrong. `label_problem` says why the labels that
    belong to the file cannot be read: it stops only those who need them. `label_problems` are as in `Recording`.

    A reader puts into `unused` each part of the file that is in none of the other fields, as `column hand`.
    """

    channels: list[Channel]
    tracks: dict[str, Track] = field(default_factory=dict)
    start: datetime | None = None
    start_zoned: bool = False  # `start` is in UTC
    origin_s: float = 0.0
    notes: list[str] = field(default_factory=list)
    default_channel: str | None = None
    doubts: list[str] = field(default_factory=list)
    label_problem: str | None = None
    infers_unit: bool = False  # where its format has no place for one
    events: list[Event] = field(default_factory=list)
    bad_spans_s: list[tuple[float, float]] = field(default_factory=list)
    label_problems: dict[str, str] = field(default_factory=dict)
    unused: list[str] = field(default_factory=list)
    accounted: set[str] = field(default_factory=set)  # the channels that also stand in another field
    understood: set[str] = field(default_factory=set)  # the tracks that placed the samples in time
    is_file: bool = False  # samples that a program hands over are taken as they are
    in_blocks: bool = False  # whether its file stores them so

    def chosen(self, options: ReadOptions) -> list[tuple[int, Channel]]:
        """The channels to add up, each with its sign."""
        by_name = {channel.name: channel for channel in self.channels}
        terms = choose_channels(list(by_name), options.wanted or self.default_channel)
        return [(sign, by_name[name]) for sign, name in terms]

    def take_durations(self, annotations: Iterable[tuple[float, float, str]], origin: str = "its annotations") -> None:
        """From each onset, duration and text. Only those that reject a stretch, as `BAD_muscle` does, have a use."""
        for onset_s, duration_s, text in annotations:
            if duration_s > 0 and _BAD.match(text.strip()):
                self.bad_spans_s.append((float(onset_s), float(onset_s + duration_s)))
            elif duration_s > 0 and f"the durations of {origin}" not in self.unused:
                self.unused.append(f"the durations of {origin}")

    def take_findings(self, timebase: Timebase) -> None:
        self.notes += timebase.notes
        self.doubts += timebase.doubts


class Eeg(NamedTuple):
    by_name_uv: dict[str, np.ndarray]
    sfreq: float
    amplifier: Amplifier | None


class _NotEegError(UserError):
    """A channel whose size cannot be that of EEG."""


def derive_eeg(contents: Contents, options: ReadOptions) -> Eeg:
    """The chosen EEG. Several channels keep the names by which they were asked for.

    One of several whose size is impossible has a lead off, and becomes a gap. If all are, the unit is wrong.
    """
    channels = [channel for _, channel in contents.chosen(options)]
    rates = {_rate(channel, options) for channel in channels}
    require(
        len(rates) == 1,
        f"channels at different rates ({', '.join(f'{hz:g}' for hz in rates)} Hz) cannot be combined",
    )
    sfreq, found, lost = rates.pop(), {}, {}
    each = [
        contents.chosen(replace(options, channel=name, channels=None)) for name in options.channels or [options.channel]
    ]
    titles = [_title(terms) for terms in each]
    require(len(set(titles)) == len(titles), f"channels names one of its channels twice: {', '.join(titles)}")
    for name, terms in zip(options.channels or titles, each, strict=True):
        try:
            found[name] = _sum_uv(terms, sfreq, contents, options)
        except _NotEegError as error:
            lost[name] = error
    if not found:
        raise UserError(str(next(iter(lost.values()))))
    contents.doubts += [f"channel {name} is far too small or large for EEG, and counts as a gap" for name in lost]
    size = max(map(len, found.values()))
    by_name_uv = {name: _padded(found.get(name, np.empty(0)), size) for name in options.channels or titles}
    return Eeg(by_name_uv, sfreq, _amplifier(channels, options, contents.notes))


def _title(terms: Sequence[tuple[int, Channel]]) -> str:
    return "".join("+-"[sign < 0] + channel.name for sign, channel in terms)[1:]


def _padded(eeg_uv: np.ndarray, size: int) -> np.ndarray:
    return eeg_uv if len(eeg_uv) == size else np.append(eeg_uv, np.full(size - len(eeg_uv), np.nan))


def _sum_uv(terms: Sequence[tuple[int, Channel]], sfreq: float, contents: Contents, options: ReadOptions) -> np.ndarray:
    eeg_uv: np.ndarray | None = None
    for sign, channel in terms:
        unit = options.unit or names.known_unit(channel.unit)
        if unit is None and contents.infers_unit:
            unit = _unit_by_size(channel.load(), sfreq)
            contents.doubts.append(f"it states no unit, and {unit} was inferred from the size of {channel.name}")
        if unit not in names.MICROVOLTS:
            stated = f"is in {channel.unit!r}" if channel.unit else "has no unit"
            raise UserError(f"channel {channel.name} {stated}: give uV, mV or V with {option_hint('unit')}")
        samples, scale = channel.load(), sign * names.MICROVOLTS[unit]
        if scale != 1 or channel.needs_copy:
            samples = np.multiply(samples, scale, dtype=np.float64)
        contents.doubts += _check_amplitude(samples, sfreq, channel.name, unit)
        if contents.is_file:
            samples, doubts = without_woven(samples, sfreq, channel.name, contents.in_blocks)
            contents.doubts += doubts
        contents.notes.append(f"{channel.name} was read in {unit}")
        eeg_uv = samples if eeg_uv is None else eeg_uv[: len(samples)] + samples[: len(eeg_uv)]
    assert eeg_uv is not None
    return eeg_uv


def _amplifier(channels: Sequence[Channel], options: ReadOptions, notes: list[str]) -> Amplifier | None:
    if options.amplifier is not None:
        return amplifier_of(options.amplifier)
    if len({channel.amplifier for channel in channels}) == 1:
        return channels[0].amplifier
    notes.append("the combined channels state different filters, so the amplifier is taken as unknown")
    return None


def _rate(channel: Channel, options: ReadOptions) -> float:
    if channel.sfreq is None:
        require(options.sfreq, f"does not say its sampling rate: give it with {option_hint('sfreq')}")
    elif options.sfreq is not None:
        require(
            abs(options.sfreq / channel.sfreq - 1) < 0.01,
            f"says that it is sampled at {channel.sfreq:g} Hz, but {option_hint('sfreq')} says {options.sfreq:g}",
        )
    return float(options.sfreq or channel.sfreq or 0)


def _some_seconds(samples: np.ndarray, sfreq: float) -> np.ndarray:
    """Up to 2,000 seconds, one in each row. Flat and missing ones say nothing, and are left out."""
    second = max(2, round(sfreq))
    seconds = samples[: len(samples) // second * second].reshape(-1, second)
    seconds = seconds[:: len(seconds) // 2000 + 1]
    seconds = seconds[np.isfinite(seconds).sum(axis=1) > second / 2]
    return seconds[np.nanmax(seconds, axis=1) > np.nanmin(seconds, axis=1)]


def _spreads(seconds: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore", over="ignore"):
        spreads = np.nanstd(seconds, axis=1)
    return spreads[~np.isnan(spreads)]


def spreads_without_mains(seconds: np.ndarray, sfreq: float) -> np.ndarray:
    """The SD of each row of `seconds`, leaving out the frequencies at which mains shows at this rate."""
    size = seconds.shape[1]
    hz = np.fft.rfftfreq(size, 1 / sfreq)
    aliases_hz = np.abs((np.array(_MAINS_HZ) + sfreq / 2) % sfreq - sfreq / 2)
    is_mains = (np.abs(hz[:, None] - aliases_hz) <= _MAINS_REACH_HZ).any(axis=1)
    taper = np.hanning(size + 2)[1:-1]
    with np.errstate(invalid="ignore", over="ignore"):
        centred = np.nan_to_num(seconds - np.nanmean(seconds, axis=1, keepdims=True))
        power = np.abs(np.fft.rfft(taper * centred)[:, ~is_mains]) ** 2
        spreads = np.sqrt(2 * power.sum(axis=1) / (size * (taper**2).sum()))
    return np.nan_to_num(spreads, nan=np.finfo(float).max)


def _unit_by_size(samples: np.ndarray, sfreq: float) -> str:
    spreads = _spreads(_some_seconds(samples, sfreq))
    typical = np.median(spreads) if len(spreads) else 1
    return next((unit for unit in ("uV", "mV") if typical * names.MICROVOLTS[unit] >= PLAUSIBLE_SD_UV[0]), "V")


def _check_amplitude(eeg_uv: np.ndarray, sfreq: float, name: str, unit: str) -> list[str]:
    """Refuse a size that cannot be that of EEG. If only the mains is too large, return a doubt that says so."""
    seconds = _some_seconds(eeg_uv, sfreq)
    spreads = _spreads(seconds)
    if not len(spreads):
        return []
    # The loud end for one limit and the quiet end for the other: long lead-off or cautery is no wrong unit.
    quiet, typical, loud, loudest = np.quantile(spreads.clip(max=1e300), (0.1, 0.5, 0.9, 0.99))
    is_burst_suppression = typical >= _QUIETEST_SUPPRESSION_UV and loudest >= _WEAKEST_BURST_UV
    is_too_small = loud < PLAUSIBLE_SD_UV[0] and not is_burst_suppression
    if typical > PLAUSIBLE_SD_UV[1]:
        quiet, rest = np.quantile(spreads_without_mains(seconds, sfreq), (0.1, 0.5))
        if quiet <= PLAUSIBLE_SD_UV[1] and rest < typical / 2:
            return [f"channel {name} carries about {typical:.0f} µV RMS of mains: check its electrodes and ground"]
    if is_too_small or quiet > PLAUSIBLE_SD_UV[1]:
        raise _NotEegError(
            f"read in {unit}, channel {name} varies by {typical:.3g} µV within a second, which cannot be EEG "
            f"(usually 3 to 100): give its true unit with {option_hint('unit')}"
        )
    return []


def slow_track(time_s: np.ndarray, values: np.ndarray, unit: str) -> Track:
    """A label stored beside the samples. One repeated on every row is taken once a second."""
    rows = np.flatnonzero(~np.isnan(values))
    if len(rows) > 1 and len(rows) > _MAX_TRACK_HZ * (time_s[rows[-1]] - time_s[rows[0]]):
        rows = rows[np.diff(np.floor(time_s[rows] + 1e-6), prepend=-1) > 0]
    return Track(np.maximum.accumulate(time_s[rows]), values[rows], unit)
