"""The one way in: a file, an array or an MNE `Raw` becomes a `Recording`."""

import importlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from doa_dl.errors import UserError, cause_of, first_line, prefix_errors, require, warn
from doa_dl.plugins.building import construct
from doa_dl.recordings import limits
from doa_dl.recordings.agents import gases_by_agent
from doa_dl.recordings.amplifier import Amplifier
from doa_dl.recordings.channels import Channel, Contents, derive_eeg
from doa_dl.recordings.companions import holds_no_eeg, is_named_after, parts_of, wfdb_header_of
from doa_dl.recordings.formats import bids, dose_i, mne_raw
from doa_dl.recordings.label_files import TABLE_SUFFIXES, all_label_files, stem_of
from doa_dl.recordings.label_tables import deferring, read_label_file
from doa_dl.recordings.ledger import NOT_USED, absent_columns, add_tracks, unused_parts
from doa_dl.recordings.neighbours import files_starting_with
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.reader import plugin_suffixes, read_with_plugin
from doa_dl.recordings.recording import Event, Recording, Track
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.parquet import holds_vital_tracks

# Modules of `formats`, imported on use.
_READERS = {
    "delimited": TABLE_SUFFIXES,
    "edf": (".edf", ".bdf", ".rec"),
    "arrays": (".mat", ".npy", ".npz"),
    "vital": (".vital",),
    "vista": (".r2a", ".r4a"),
    "xdf": (".xdf", ".xdfz"),
    "wfdb_record": (".hea",),
    "mne_raw": mne_raw.SUFFIXES,
}


def known_suffixes() -> tuple[str, ...]:
    """The endings of the files that can be read, with the plugins'."""
    return (*(suffix for suffixes in _READERS.values() for suffix in suffixes), *plugin_suffixes())


def read_recording(path: str | Path, **options: Any) -> Recording:
    """Read a file of any supported format, with the labels in it and beside it.

    Args:
        path: The file. Its ending says its format.
        **options: What the file does not say itself, as on the command line: `sfreq`, `channel`, `channels`, `unit`,
            `amplifier`, `time_column`, `time_unit`, `ignore_columns`, `decimal`, `encoding`, `date_order`, `labels`,
            `label_time_unit`, `label_offset_s`, `start`, `events`, `doses`.

    Returns:
        The EEG in µV, with its gaps as NaN. Its `notes` say what was inferred, and its `doubts` are warned of.

    Raises:
        UserError: If the file is damaged or ambiguous. The message names the option that would settle it.

    Example:
        >>> import numpy as np
        >>> import tempfile
        >>> from doa_dl.recordings import read_recording
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.savez(f"{folder}/case.npz", eeg_uv=np.random.default_rng(0).normal(0, 20, 2560), sfreq=256)
        ...     recording = read_recording(f"{folder}/case.npz", amplifier="flat")
        >>> recording.sfreq, recording.duration_s
        (256.0, 10.0)
    """
    recording = read_file(Path(path), construct(ReadOptions, options, "read_recording"))
    warn_of_doubts(recording.source, recording.doubts)
    return recording


def from_array(
    eeg: ArrayLike,
    sfreq: float,
    unit: str = "uV",
    tracks: Mapping[str, Track] | None = None,
    amplifier: str | Amplifier | None = None,
    events: Sequence[Event] = (),
    covariates: Mapping[str, Any] | None = None,
    channels: Sequence[str] | None = None,
) -> Recording:
    """Make a recording of samples that are in memory.

    Args:
        eeg: `(time,)` or `(channels, time)`, with NaN in its gaps.
        sfreq: Its rate in Hz.
        unit: `uV`, `mV` or `V`.
        tracks: Labels, named as a file would name them: `bis`, `et_sevo`.
        amplifier: `ntuh`, `bis`, `flat` or its numbers. By default it is unknown.
        events: Pairs of a time in seconds and a text, such as `(95.0, "LOC")`.
        covariates: The patient's `age`, `sex`, `weight_kg` and `height_cm`, for the labels and models that need them.
        channels: The name of each row of `eeg`. The first becomes `eeg_uv`, and the others `further_eeg_uv`.

    Returns:
        The recording, in µV.

    Raises:
        UserError: If, in this unit, the samples are far too small or large for EEG.

    Example:
        >>> import numpy as np
        >>> from doa_dl.recordings import Track, from_array
        >>> eeg_mv = np.tile([-0.02, 0.02], 640)
        >>> from_array(eeg_mv, sfreq=128, unit="mV", tracks={"bis": Track([5, 10], [97, 96])}).eeg_uv[:2]
        array([-20.,  20.])
    """
    samples = np.asarray(eeg, dtype=np.float64)
    options = ReadOptions(sfreq=sfreq, unit=unit).updated({"amplifier": amplifier, "channels": channels})
    require(
        channels is not None or samples.ndim == 1,
        f"eeg must be one channel, got shape {samples.shape}: name the rows of several with channels=[...]",
    )
    titles, rows = options.channels or ["EEG"], np.atleast_2d(samples)
    require(
        rows.shape[:-1] == (len(titles),),
        f"eeg must be (channels, time) with a row for each of {', '.join(titles)}, got shape {samples.shape}",
    )
    offered = [Channel(title, None, "", row.view) for title, row in zip(titles, rows, strict=True)]
    contents = Contents(offered, dict(tracks or {}), events=list(events))
    return replace(_recording(contents, options, "array", []), covariates=dict(covariates or {}))


def from_mne(
    raw: Any,
    channel: str | None = None,
    tracks: Mapping[str, Track] | None = None,
    amplifier: str | Amplifier | None = None,
    covariates: Mapping[str, Any] | None = None,
    channels: Sequence[str] | None = None,
) -> Recording:
    """Make a recording of an MNE `Raw`. Its annotations become the events.

    Args:
        raw: It is left as it was.
        channel: A name, a pair such as `Fp1-F7`, or a sum. By default, the one frontal channel.
        tracks: Labels besides those among its channels.
        amplifier: `ntuh`, `bis`, `flat` or its numbers. By default it is unknown.
        covariates: The patient's `age`, `sex`, `weight_kg` and `height_cm`, for the labels and models that need them.
        channels: Several, each written as `channel` is, and in its place.

    Returns:
        The recording, in µV.

    Example:
        >>> import numpy as np
        >>> from doa_dl.recordings import from_mne
        >>> import mne
        >>> volts = np.tile([[3e-5, -3e-5], [1e-5, -1e-5]], 640)
        >>> raw = mne.io.RawArray(volts, mne.create_info(["Fp1", "F7"], 128, "eeg"), verbose="error")
        >>> from_mne(raw, channel="Fp1-F7").eeg_uv[:2]
        array([ 20., -20.])
    """
    contents = mne_raw.contents(raw)
    contents.tracks.update(tracks or {})
    options = ReadOptions(channel=channel).updated({"amplifier": amplifier, "channels": channels})
    recording = _recording(contents, options, "MNE Raw", [])
    warn_of_doubts(recording.source, recording.doubts)
    return replace(recording, covariates=dict(covariates or {}))


@contextmanager
def checked_file(path: Path) -> Iterator[None]:
    """Check that a file is there and within the limit, and name it in whatever goes wrong inside."""
    with prefix_errors(path):
        try:
            if not (path.is_dir() and path.suffix.lower() in mne_raw.FOLDER_SUFFIXES):
                require(path.is_file(), "is a folder, not a file" if path.is_dir() else "no such file")
                require(path.stat().st_size, "is empty")
                limits.check_bytes(path.stat().st_size)
            yield
        except UserError:
            raise
        except PermissionError as error:
            raise UserError(f"cannot be opened: {error.strerror}") from error
        except Exception as error:  # each parser fails on a damaged file in ways of its own
            raise cause_of(error, f"is damaged or cut short ({first_line(error)})") from error


def read_file(path: Path, options: ReadOptions, with_labels: bool = True) -> Recording:
    """`with_labels=False` leaves labels alone, so that bad ones cannot stop a prediction."""
    with checked_file(path):
        contents = read_contents(path, options)
        contents.is_file = True
        if bids.is_recording(path):
            bids.apply_sidecars(path, contents, options, with_labels)
        require(not with_labels or contents.label_problem is None, str(contents.label_problem))
        label_files = all_label_files(path, options) if with_labels else []
        if with_labels:
            contents.unused += [f"file {other.name}" for other in unread_companions(path, options)]
        recording = _recording(contents, options, str(path), label_files)
        absent = absent_columns(recording.unused, options) if with_labels else []
        return replace(recording, doubts=(*recording.doubts, *absent))


def files_of(path: Path, options: ReadOptions) -> set[Path]:
    """Every other file that is read for this recording."""
    header = wfdb_header_of(path)
    own = {header.absolute(), *parts_of(header)} if header else parts_of(path)
    return own | {file.absolute() for _, file in all_label_files(path, options)}


def unread_companions(path: Path, options: ReadOptions) -> list[Path]:
    """The files beside a recording that are named after it, are not read for it, and are no recordings themselves."""
    neighbours = files_starting_with(path.parent, stem_of(path))
    named = sorted(other for other in neighbours if is_named_after(other, path) and other.is_file())
    read, suffixes = files_of(path, options) if named else set(), known_suffixes()
    recordings = [own for own in named if own.name.lower().endswith(suffixes) and not holds_no_eeg(own, options)]
    for other in recordings:
        read |= {other.absolute(), *(files_of(other, options) if other.absolute() not in read else ())}
    return [other for other in named if other.absolute() not in read]


def warn_of_doubts(source: str, doubts: Sequence[str]) -> None:
    """Tell the user what the reader of a file may have got wrong."""
    for doubt in doubts:
        warn(f"{source}: {doubt}")


def read_contents(path: Path, options: ReadOptions) -> Contents:
    """Find what a file holds, by a plugin's reader or by that of its format. No EEG is chosen yet."""
    return read_with_plugin(path) or _read_built_in(path, options)


def _read_built_in(path: Path, options: ReadOptions) -> Contents:
    reader = next((name for name, suffixes in _READERS.items() if path.name.lower().endswith(suffixes)), None)
    if header := wfdb_header_of(path):
        reader, path = "wfdb_record", header
    elif path.suffix.lower() == ".parquet" and holds_vital_tracks(path):
        reader = "vital_parquet"
    elif reader == "delimited" and dose_i.recognises(path):
        reader = "dose_i"
    elif reader is None and path.suffix.lower() in mne_raw.UNLISTED_SUFFIXES:
        reader = "mne_raw"
    require(reader, f"is of no known format; these are read: {' '.join(known_suffixes())}")
    return importlib.import_module(f"doa_dl.recordings.formats.{reader}").read(path, options)


def _recording(contents: Contents, options: ReadOptions, source: str, label_files: list[tuple[str, Path]]) -> Recording:
    by_name_uv, sfreq, amplifier = derive_eeg(contents, options)
    (channel, eeg_uv), *further = by_name_uv.items()
    require(len(eeg_uv), "holds no samples")
    tracks = dict(contents.tracks)
    for kind, path in label_files:
        with nullcontext() if kind == "labels" else deferring(contents, kind), checked_file(path):
            found = read_label_file(path, kind, contents, len(eeg_uv) / sfreq, channel, options)
            contents.notes += [f"labels were read from {path.name}"] * bool(found)
            add_tracks(tracks, found, path.name, kind != "events" and bool(getattr(options, kind)), contents)
    tracks |= gases_by_agent({name: track for name, track in tracks.items() if not options.ignores(name)})
    unused = unused_parts(contents, tracks, options)
    contents.notes += [NOT_USED + "; ".join(unused)] * bool(unused)
    offset_s = options.label_offset_s
    shifted = {name: Track(track.time_s + offset_s, track.values, track.unit) for name, track in tracks.items()}
    offered = tuple(channel.name for channel in contents.channels)
    doubts = (*contents.doubts, *filter(None, (_impossible_values(name, track) for name, track in tracks.items())))
    events = list({(time_s + offset_s, text) for time_s, text in contents.events})
    origin = source, channel, offered, contents.start, tuple(contents.notes), False, amplifier
    return Recording(
        eeg_uv,
        sfreq,
        shifted,
        *origin,
        doubts,
        events,
        label_problems=contents.label_problems,
        further_eeg_uv=dict(further),
        unused=tuple(unused),
        bad_spans_s=tuple((start_s + offset_s, end_s + offset_s) for start_s, end_s in contents.bad_spans_s),
    )


def _impossible_values(name: str, track: Track) -> str | None:
    """Zero and negative values are the usual codes for none."""
    role, values = names.role_of(name), track.values[track.values > 0]
    if role is None or not len(values):
        return None
    highest = names.HIGHEST[role] / names.VOLUME_PERCENT.get(track.unit, 1)
    if values.max() <= (1 if role in ("bis", "sqi") else 1e-3):
        return f"its {name} never passes {values.max():.3g}, so it is on some other scale"
    if above := int((values > highest).sum()):
        return (
            f"{above} values of its {name} lie above {highest:.3g} {track.unit}".rstrip()
            + ", which cannot be: they are no label"
        )
    return None
