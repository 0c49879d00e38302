"""A recording of the public DOSE-I set: a row every 4 ms, with the EEG on every other one.

The layout is that which the set's own code and other public readers expect. No real file was at hand.
"""

import gzip
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from doa_dl.errors import require
from doa_dl.recordings import limits
from doa_dl.recordings.channels import Channel, Contents
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.recording import Track
from doa_dl.recordings.tables import names

CREDIT = "Garbe et al., DOSE-I, Zenodo, doi:10.5281/zenodo.18483292 (CC BY 4.0)."
SFREQ = 125.0
_EEG, _LABELS = "Intellivue/EEG_", ("Time", "SOC", "MOAAS")


def _headings(path: Path) -> list[str]:
    with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rb") as file:
        return file.readline(2**16).decode("utf-8-sig", "replace").strip().split(",")


def recognises(path: Path) -> bool:
    with suppress(OSError, EOFError):  # the reader of tables will say what is wrong
        headings = _headings(path)
        return set(_LABELS) <= set(headings) and any(heading.startswith(_EEG) for heading in headings)
    return False


def read(path: Path, options: ReadOptions) -> Contents:
    headings = _headings(path)
    leads = [heading for heading in headings if heading.startswith(_EEG)]
    table = pd.read_csv(path, usecols=[*_LABELS, *leads], dtype=dict.fromkeys([*_LABELS[1:], *leads], float))
    table = table[table.drop(columns="Time").notna().any(axis=1)]
    times, has_eeg = pd.to_datetime(table["Time"], format="ISO8601"), table[leads].notna().any(axis=1)
    require(has_eeg.any() and times.is_monotonic_increasing, "has no EEG, or its time runs backwards")
    start = times[has_eeg].iloc[0]
    time_s = (times - start).dt.total_seconds().to_numpy()
    places = np.floor(time_s * SFREQ + 0.25).astype(int)
    limits.check_count(size := int(places[has_eeg].max()) + 1)

    def channel(heading: str) -> Channel:
        samples, given = np.full(size, np.nan), table[heading].notna().to_numpy()
        samples[places[given]] = table[heading][given]
        # Where the EEG moves to the other rows, one place stays empty, and nothing was lost.
        lone = 1 + np.flatnonzero(np.isnan(samples[1:-1]) & np.isfinite(samples[:-2] + samples[2:]))
        samples[lone] = samples[lone - 1]
        name, unit = names.split_unit(heading)
        return Channel(name, SFREQ, unit or "uV", lambda: samples)

    scores, states = (Track(time_s[table[name].notna()], table[name].dropna().to_numpy()) for name in ("MOAAS", "SOC"))
    require(np.isin(states.values, (0, 1)).all(), "its SOC must be 0 or 1")
    changes = states.where(np.diff(states.values, prepend=1) != 0)  # each patient starts awake
    channels = list(map(channel, leads))
    return Contents(
        channels,
        {"MOAAS": scores},
        start.to_pydatetime(),
        notes=[f"has the layout of the DOSE-I set: {SFREQ:g} Hz, with SOC as its events"],
        default_channel=channels[0].name,
        events=[(at_s, "ROC" if state else "LOC") for at_s, state in zip(changes.time_s, changes.values, strict=True)],
        unused=[f"column {heading}" for heading in headings if heading not in table],
    )
