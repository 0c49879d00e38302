"""One known signal and label, written as a randomly chosen logger would. None of this shares code with the readers."""

import gzip
from dataclasses import dataclass, field
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
from scipy import signal

START = datetime(2024, 3, 15, 23, 59, 20)  # so that it runs across midnight
SCALES = {"uV": 1, "mV": 1e-3, "V": 1e-6}


@dataclass
class Written:
    """The file, the options that go with it, and the truth: the samples that it holds, and when they were taken."""

    path: object
    sfreq: float
    eeg_uv: np.ndarray
    time_s: np.ndarray
    slack_s: float  # that its stamps leave open
    options: dict = field(default_factory=dict)
    layout: dict = field(default_factory=dict)


def bis_at(time_s):
    """Each value stands for one second, and so tells when it was written."""
    return 5 + np.floor(np.asarray(time_s) + 1e-9) % 90


def _stamps(kind, time_s, sfreq, width, rng):
    """What a logger writes for rows that were taken at `time_s`, and how far that may be from the truth."""
    row_s = width / sfreq
    if kind == "exact":
        return time_s, 0.0
    if kind == "rounded":
        unit_s = rng.choice([0.001, 0.01, 0.1, 1])
        return np.floor(time_s / unit_s + 1e-6) * unit_s, unit_s
    packet = int(rng.choice([4, 8, 12, 16, 32, 64] if width == 1 else [1, 2, 4]))
    number = np.round(time_s / row_s).astype(int) // packet
    if kind == "packet":
        return number * packet * row_s, packet * row_s
    if kind == "sparse":
        every = max(2, round(rng.choice([0.25, 1, 2]) / row_s))
        return np.where(np.round(time_s / row_s) % every == 0, time_s, np.nan), every * row_s
    delay_s = rng.choice([0.002, 0.01, 0.03])
    due_s = (np.arange(number[-1] + 1) + 1) * packet * row_s
    late_s = rng.exponential(delay_s, len(due_s)) + 0.3 * (rng.random(len(due_s)) < rng.choice([0, 0.003]))
    stamps_s = np.maximum.accumulate(due_s + late_s)[number]
    stamps_s = stamps_s + rng.choice([0, 0.0002]) * (np.round(time_s / row_s) % packet)
    stamps_s = stamps_s - 0.001 * (rng.random(len(time_s)) < rng.choice([0, 0.02]))
    return stamps_s - stamps_s[0], packet * row_s + 5 * delay_s + 0.3


def _clock(style, seconds):
    """A heading, and the cells under it."""
    numbers = {
        "s": ("time_s", lambda at: f"{at:.6f}"),
        "ms": ("Time (ms)", lambda at: f"{1000 * at:.3f}"),
        "unix": ("timestamp", lambda at: f"{1710547160 + at:.6f}"),
        "unix_ms": ("timestamp", lambda at: f"{1000 * (1710547160 + at):.0f}"),
        "serial": ("Time", lambda at: f"{45366 + (86360 + at) / 86400:.11f}"),
    }
    patterns = {"iso": "%Y-%m-%d %H:%M:%S.%f", "dmy": "%d-%m-%Y %H:%M:%S.%f", "clock": "%H:%M:%S.%f"}
    heading, text = numbers.get(style) or (
        "Time",
        lambda at: (START + timedelta(seconds=round(at, 3))).strftime(patterns[style])[:-3],
    )
    return heading, ["" if np.isnan(at) else text(at) for at in seconds.tolist()]


def _kept_rows(rows, rows_hz, rng):
    keep = np.ones(rows, dtype=bool)
    for _ in range(rng.choice([0, 0, 1, 2])):
        start = round(rng.uniform(0.15, 0.7) * rows / 64) * 64
        keep[start : start + max(1, round(rng.uniform(3, 12) * rows_hz / 64)) * 64] = False
    return keep


def write_random_layout(folder, seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    sfreq, width, unit = pick(100, 125, 128, 178, 250, 256), pick(1, 1, 1, 8, 16), pick("uV", "uV", "mV", "V")
    kind, style = (
        pick("exact", "rounded", "packet", "arrival", "arrival", "sparse"),
        pick("s", "ms", "unix", "unix_ms", "serial", "iso", "dmy", "clock"),
    )
    suffix, separator = pick(".csv", ".csv", ".txt", ".csv.gz", ".parquet"), pick(",", ",", ";", "\t")
    comment, states_rate, has_counter = pick("", "#", "%", "//"), rng.random() < 0.5, rng.random() < 0.25
    has_header, label_place = rng.random() < 0.85, pick("column", "file", "file")
    rows = round(rng.uniform(50, 80) * sfreq / width)
    eeg_uv = signal.lfilter([8], [1, -0.9], rng.standard_normal(rows * width)).round(2).reshape(rows, width)
    places = np.flatnonzero(_kept_rows(rows, sfreq / width, rng))
    eeg_uv, time_s = eeg_uv[places], places * width / sfreq
    stamps_s, slack_s = _stamps(kind, time_s, sfreq, width, rng)

    heading, cells = _clock(style, stamps_s)
    columns = {heading: cells}
    if has_counter:  # it wraps, or counts only what was written
        columns["sample"] = [str(count) for count in pick(places % 256, np.arange(len(places)))]
    for place in range(width):
        name = f"eeg_{place} ({unit})" if width > 1 else f"EEG ({unit})"
        columns[name] = [f"{value * SCALES[unit]:.8g}" for value in eeg_uv[:, place].tolist()]
    has_header |= suffix == ".parquet" or style in ("ms", "serial")
    if label_place == "column" and has_header:
        columns["BIS"] = [f"{value:g}" for value in bis_at(time_s)]
    else:
        label_s = np.arange(0, time_s[-1], 2.0)
        label_heading, label_cells = _clock(style if has_header else "s", label_s)
        lines = [f"{label_heading},bis", *map("{},{:g}".format, label_cells, bis_at(label_s))]
        (folder / "case_bis.csv").write_text("\n".join(lines))

    path = folder / f"case{suffix}"
    if suffix == ".parquet":
        frame = pd.DataFrame(columns).replace("", None)
        numeric = [name for name in frame if name != heading or style not in ("iso", "dmy", "clock")]
        frame.astype(dict.fromkeys(numeric, float)).to_parquet(path)
    else:
        lines = [separator.join(row) for row in zip(*columns.values(), strict=True)]
        if separator == ";" and style not in ("iso", "dmy", "clock"):
            lines = [line.replace(".", ",") for line in lines]
        if comment:
            lines.insert(len(lines) // 2, f"{comment} incision, at 12:30")
        above = [f"{comment} A logger, version 2.1", *[f"{comment} Sample Rate = {sfreq} Hz"] * states_rate]
        lines = [*above * bool(comment), *[separator.join(columns)] * has_header, *lines]
        text = (pick("\n", "\r\n").join(lines) + "\n").encode(pick("utf-8", "utf-8-sig"))
        path.write_bytes(gzip.compress(text, 1) if suffix.endswith(".gz") else text)
    options = ({} if has_header else {"unit": unit}) | ({"sfreq": sfreq} if rng.random() < 0.2 else {})
    sample_s = (time_s[:, None] + np.arange(width) / sfreq).ravel()
    layout = {"stamps": kind, "clock": style, "width": width, "header": has_header, "counter": has_counter}
    return Written(path, sfreq, eeg_uv.ravel(), sample_s, slack_s, options, layout)
