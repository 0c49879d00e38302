"""Exports of the BIS Vista monitor: raw EEG in `.r2a` or `.r4a`, with the files of the same name beside it.

The calibration comes from the `.h_a`, the start from the `.t_a`, and BIS from the `.spa`: its combined block, or the
chosen channel's side. The default channel is `Ch1`.
"""

import struct
from datetime import datetime
from functools import partial
from pathlib import Path

import numpy as np
from scipy import ndimage

from doa_dl.errors import NoRowsError, UserError, prefix_errors, require
from doa_dl.recordings import limits
from doa_dl.recordings.amplifier import found_in_file
from doa_dl.recordings.channels import Channel, Contents
from doa_dl.recordings.formats.vista_trends import MOMENT_FORMAT, read_trends
from doa_dl.recordings.neighbours import files_starting_with
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.recording import Track

_SFREQ = 128.0
_UV_PER_COUNT = 1675.42688 / 32767
_CHANNELS_AT, _RATE_AT, _GAINS_AT, _OFFSETS_AT = 178, 186, 702, 766  # in the .h_a
_FAR_BASELINE_COUNTS = 1000
_PACKET_SAMPLES = 16


def read(path: Path, options: ReadOptions) -> Contents:
    width, size = int(path.suffix[2]), path.stat().st_size
    require(size % (2 * width) == 0, f"is cut short: its size is no whole number of {width}-channel samples")
    neighbours = files_starting_with(path.parent, path.stem)
    beside = {other.suffix.lower(): other for other in neighbours if other.stem.lower() == path.stem.lower()}
    contents = Contents([], default_channel="Ch1")
    sfreq, gains_uv, offsets = _SFREQ, [_UV_PER_COUNT] * width, [0.0] * width
    if ".h_a" in beside:
        with prefix_errors(beside[".h_a"]):
            sfreq, gains_uv, offsets = _calibration(beside[".h_a"], width)
        contents.notes.append(f"its rate, gain and offset are those of {beside['.h_a'].name}")
    else:
        contents.notes.append(f"it has no .h_a, so it is taken to have {sfreq:g} Hz and {_UV_PER_COUNT:.4f} µV a count")
    limits.check_size(size // (2 * width), sfreq)

    def load(number: int) -> np.ndarray:
        counts = np.fromfile(path, "<i2").reshape(-1, width)
        return np.where(_lost(counts, number), np.nan, (counts[:, number] - offsets[number]) * gains_uv[number])

    amplifier = found_in_file("bis")
    contents.channels = [
        Channel(f"Ch{number + 1}", sfreq, "uV", partial(load, number), amplifier) for number in range(width)
    ]
    if ".t_a" in beside:
        _read_start(beside[".t_a"], contents)
    if ".spa" in beside:
        _add_trends(beside[".spa"], "+".join(channel.name for _, channel in contents.chosen(options)), contents)
    return contents


def _calibration(path: Path, width: int) -> tuple[float, list[float], list[float]]:
    with path.open("rb") as file:
        header = file.read(_OFFSETS_AT + 4 * width)
    require(len(header) == _OFFSETS_AT + 4 * width, "is cut short")
    (channels,), (sfreq,) = struct.unpack_from("<h", header, _CHANNELS_AT), struct.unpack_from("<i", header, _RATE_AT)
    gains_uv, offsets = (np.frombuffer(header, "<f4", width, place) for place in (_GAINS_AT, _OFFSETS_AT))
    require(channels == width, f"describes {channels} channels, and its recording has {width}")
    require(
        0 < sfreq <= 2048
        and (np.abs(gains_uv) > 1e-4).all()
        and (np.abs(gains_uv) < 10).all()
        and np.isfinite(offsets).all(),
        f"is no header of a BIS Vista export: it would give {sfreq} Hz and {gains_uv[0]:g} µV a count",
    )
    return float(sfreq), [float(str(gain)) for gain in gains_uv], offsets.tolist()  # 0.05, and not its float32


def _lost(counts: np.ndarray, number: int) -> np.ndarray:
    """A lost packet is written as zeros. Near a baseline of zero, only a whole packet in every channel shows it."""
    zero = counts[:, number] == 0
    far = not zero.all() and abs(np.median(counts[~zero, number])) > _FAR_BASELINE_COUNTS
    lost = (counts == 0).all(axis=1)
    if far:
        return lost | ndimage.binary_opening(zero, np.ones(4))
    return ndimage.binary_opening(lost, np.ones(_PACKET_SAMPLES))


def _read_start(path: Path, contents: Contents) -> None:
    with path.open(encoding="latin-1") as file:
        text = file.readline(100).strip("\0 \r\n\xef\xbb\xbf")
    try:
        contents.start = datetime.strptime(text, MOMENT_FORMAT)
    except ValueError:
        contents.doubts.append(f"{path.name} holds no time such as 03/15/2024 10:00:00, and was not used")


def _add_trends(path: Path, channel: str, contents: Contents) -> None:
    try:
        with prefix_errors(path):
            first_row, trends = read_trends(path, channel, contents)
    except NoRowsError:
        contents.notes.append(f"{path.name} has a header alone, and no labels")
        return
    except UserError as error:
        contents.label_problem = str(error)
        return
    origin = "the time in its .t_a" if contents.start else f"the first row of {path.name}, as it has no .t_a"
    contents.notes.append(f"the EEG is taken to start at {origin}")
    contents.start = contents.start or first_row
    late_s = (first_row - contents.start).total_seconds()
    contents.tracks = {name: Track(track.time_s + late_s, track.values) for name, track in trends.items()}
