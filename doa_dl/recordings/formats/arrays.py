"""MATLAB (v5 and v7.3) and NumPy files: named arrays, whose meaning comes from their names and shapes.

Give `eeg_uv` with `sfreq` (or `fs`, `srate`) or `time_s`, and a label as `bis` with `bis_time_s`. A matrix gives
`eeg1`, `eeg2` and so on. A file of just `EEG` and `bis` whose lengths fit is read as the NTUH set, at 125 Hz.
"""

import math
import zipfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import h5py
import numpy as np
from scipy import io as scipy_io

from doa_dl.errors import require
from doa_dl.recordings import limits
from doa_dl.recordings.channels import Channel, Contents, slow_track
from doa_dl.recordings.formats import mne_raw, ntuh
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.recording import Track
from doa_dl.recordings.tables import names
from doa_dl.recordings.tables.options import option_hint
from doa_dl.recordings.timing.stamps import from_stamps

SUFFIXES = (".mat", ".npy", ".npz")
_TIME_NAMES = ("t", "time", "times", "timestamp", "timestamps", "time_stamps")
_RATE_NAMES = ("sfreq", "fs", "srate", "sampling_rate", "sample_rate", "samplerate", "rate")
_MATLAB_NUMBERS = {"double", "single"} | {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_MAX_CHANNELS = 512
_LEAVE_OUT = f"leave one out with {option_hint('ignore_columns')}"


class Variable(NamedTuple):
    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]


def read(path: Path, options: ReadOptions) -> Contents:
    if path.suffix.lower() != ".mat":
        variables = _numpy_variables(path)
    elif structure := _fieldtrip_structure(path):
        contents = mne_raw.read_fieldtrip(path, structure)
        contents.unused += [f"variable {name}" for name in _all_names(path) if name != structure]
        return contents
    else:
        variables = _matlab_variables(path)
    variables = {name: variable for name, variable in variables.items() if not options.ignores(name)}
    by_key = {name.casefold(): variable for name, variable in variables.items()}
    if path.suffix.lower() == ".mat" and ntuh.recognises(
        {key: own.shape for key, own in by_key.items()}, options.sfreq
    ):
        contents = ntuh.contents(_loaded(by_key["eeg"]).ravel(), _loaded(by_key["bis"]).ravel())
    else:
        contents = _interpret(variables, options)
    contents.unused += [f"variable {name}" for name in _all_names(path) if name not in variables]
    return contents


def every_row(path: Path) -> list[Channel]:
    """Read each row of each array as a signal, whatever its name and length. A rate or a time holds for all."""
    variables = _matlab_variables(path) if path.suffix.lower() == ".mat" else _numpy_variables(path)
    timing = {name: variable for name, variable in variables.items() if _is_time(name) or math.prod(variable.shape) < 2}
    channels = []
    for name, variable in variables.items():
        if name not in timing:
            rows = _interpret({"EEG": variable, **timing}, ReadOptions()).channels
            require(rows, f"its {name} must be (time,) or (rows, time), with at most {_MAX_CHANNELS} rows")
            channels += [replace(row, name=name if path.suffix.lower() != ".npy" else "signal") for row in rows]
    return channels


def _is_time(name: str) -> bool:
    key = names.key_of(names.split_unit(name)[0])
    return key in _TIME_NAMES or key.endswith("_time")


def _matlab_variables(path: Path) -> dict[str, Variable]:
    return _hdf5_variables(path) if h5py.is_hdf5(path) else _matlab5_variables(path)


def _all_names(path: Path) -> list[str]:
    """Of its variables, whatever they hold."""
    if path.suffix.lower() == ".npz":
        with zipfile.ZipFile(path) as archive:
            return [member.removesuffix(".npy") for member in archive.namelist()]
    if path.suffix.lower() == ".npy":
        return []
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            return [name for name in file if not name.startswith("#")]
    return [name for name, _, _ in scipy_io.whosmat(path)]


def _fieldtrip_structure(path: Path) -> str | None:
    """The name of the variable that has FieldTrip's fields, if there is one."""
    fields = {"trial", "time", "label"}
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            groups = (name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink))
            name = next(
                (name for name in groups if isinstance(file[name], h5py.Group) and fields <= set(file[name])), None
            )
            if name is not None:
                file.visititems(_require_stored_here)
            return name
    listed = scipy_io.whosmat(path)
    structures = [name for name, _, kind in listed if kind == "struct"]
    if not structures or any(kind in _MATLAB_NUMBERS and math.prod(shape) > 1000 for _, shape, kind in listed):
        return None
    loaded = scipy_io.loadmat(path, variable_names=structures)
    return next((name for name in structures if fields <= set(loaded[name].dtype.names or ())), None)


def _require_stored_here(name: str, item: Any) -> None:
    if isinstance(item, h5py.Dataset):
        require(not (item.external or item.is_virtual), f"its variable {name} lies in another file")
        limits.check_count(item.size or 0)


def _loaded(variable: Variable) -> np.ndarray:
    limits.check_count(math.prod(variable.shape))
    values = variable.load()
    require(values.dtype.kind in "iuf", f"holds {values.dtype} values where real numbers are needed")
    return values.astype(np.float64, copy=False)


def _hdf5_variables(path: Path) -> dict[str, Variable]:
    def load(name: str) -> np.ndarray:
        with h5py.File(path, "r") as file:
            return file[name][()]

    variables = {}
    with h5py.File(path, "r") as file:
        for name in file:
            # Links and external storage would make this file read others.
            item: Any = file[name] if isinstance(file.get(name, getlink=True), h5py.HardLink) else None
            stored_here = isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual)
            if stored_here and item.dtype.kind in "iuf" and item.attrs.get("MATLAB_class") not in (b"char", "char"):
                variables[name] = Variable(item.shape, partial(load, name))
    return variables


def _matlab5_variables(path: Path) -> dict[str, Variable]:
    def load(name: str) -> np.ndarray:
        return scipy_io.loadmat(path, variable_names=[name])[name]

    return {
        name: Variable(shape, partial(load, name))
        for name, shape, kind in scipy_io.whosmat(path)
        if kind in _MATLAB_NUMBERS
    }


def _numpy_variables(path: Path) -> dict[str, Variable]:
    def header(file: IO[bytes]) -> tuple[tuple[int, ...], str]:
        old = np.lib.format.read_magic(file) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)
        require(not dtype.hasobject, "holds pickled objects, which are never loaded: save plain arrays")
        limits.check_count(math.prod(shape))
        return shape, dtype.kind

    def load(name: str) -> np.ndarray:
        with np.load(path, allow_pickle=False) as archive:
            return archive[name]

    if path.suffix.lower() == ".npy":
        with path.open("rb") as file:
            return {"EEG": Variable(header(file)[0], partial(np.load, path, mmap_mode="r", allow_pickle=False))}
    variables = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            with archive.open(member) as stored:
                shape, kind = header(stored)
            if kind in "iuf":
                variables[member.removesuffix(".npy")] = Variable(shape, partial(load, member))
    return variables


def _interpret(variables: dict[str, Variable], options: ReadOptions) -> Contents:
    """`eeg_uv` with `sfreq` or `time_s`; a label such as `bis` with `bis_time_s`, or one value for each sample."""
    contents = Contents([])
    sizes = {name: math.prod(variable.shape) for name, variable in variables.items()}
    rates = {
        name: _loaded(variables[name]).item()
        for name in sizes
        if sizes[name] == 1 and names.key_of(name) in _RATE_NAMES
    }
    require(all(rate > 0 for rate in rates.values()), "its sampling rate is not above 0")
    require(len(set(rates.values())) < 2, f"its {' and '.join(rates)} state different rates: {_LEAVE_OUT}")
    sfreq = next(iter(rates.values()), None)
    contents.unused += [f"variable {name}" for name in sizes if sizes[name] <= 1 and name not in rates]
    series = {name: variable for name, variable in variables.items() if sizes[name] > 1}
    require(series, "holds no numeric array (of structs, only FieldTrip's is read)")
    clocks: dict[str, np.ndarray] = {}
    for name in list(series):
        bare, unit = names.split_unit(name)
        if _is_time(name):
            key = names.key_of(bare)
            scale = names.SECONDS.get(options.time_unit or unit, 1.0)
            timed, time_s = (
                key.removesuffix("_time") if key.endswith("_time") else "",
                _loaded(series.pop(name)).ravel() * scale,
            )
            first_s = clocks.setdefault(timed, time_s)
            same = first_s.shape == time_s.shape and np.allclose(
                first_s - first_s[0], time_s - time_s[0], atol=0.01, equal_nan=True
            )
            require(same, f"its {name} is a second time, and not that of the first: {_LEAVE_OUT}")
            if timed and timed not in (names.key_of(names.split_unit(own)[0]) for own in variables):
                contents.unused.append(f"variable {name}")
    timebase = None
    if "" in clocks:
        require(np.isfinite(clocks[""][0]), "its first sample has no time")
        timebase, contents.origin_s = from_stamps(clocks[""], sfreq or options.sfreq), float(clocks[""][0])
        sfreq = timebase.sfreq
        contents.take_findings(timebase)

    def row(variable: Variable, number: int) -> np.ndarray:
        values = np.atleast_2d(_loaded(variable).squeeze())
        samples = (values if len(values) <= values.shape[1] else values.T)[number]
        require(timebase is None or len(samples) == len(clocks[""]), "its EEG and its times differ in length")
        return timebase.place(samples) if timebase else samples

    longest = max((max(variable.shape) for variable in series.values()), default=0)
    for name, variable in series.items():
        bare, unit = names.split_unit(name)
        rows, rate = sizes[name] // max(variable.shape), sfreq or options.sfreq
        if names.key_of(bare) in clocks:
            time_s = clocks[names.key_of(bare)] - contents.origin_s
            contents.tracks[name] = Track(time_s, _loaded(variable).ravel(), unit)
        elif max(variable.shape) < longest and not names.key_of(bare).startswith("eeg"):
            contents.notes.append(f"not read: {name} has no times; add {bare}_time_s")
            contents.unused.append(f"variable {name}")
        elif names.role_of(name) and rate:
            values = row(variable, 0)
            contents.tracks[name] = slow_track(np.arange(len(values)) / rate, values, unit)
        elif rows <= _MAX_CHANNELS and sum(size > 1 for size in variable.shape) <= 2:
            for number in range(rows):
                label = name if rows == 1 else f"{bare}{number + 1}"
                contents.channels.append(Channel(label, sfreq, unit, partial(row, variable, number)))
        else:
            contents.unused.append(f"variable {name}")
    return contents
