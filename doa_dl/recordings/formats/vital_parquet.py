"""A VitalDB case as Parquet: a row for each block of a wave, number or text. The older layout has no units."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from doa_dl.recordings import limits
from doa_dl.recordings.channels import Contents
from doa_dl.recordings.formats.vital_tracks import Stretch, contents_of, from_counts
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.tables.parquet import read_parquet

_COLUMNS = ("dt", "dname", "tname", "unit", "ivals", "fvals", "wval", "nval", "sval", "srate", "gain", "bias")
_FAR_COUNTS = 2**14  # a quarter of the range of 16 bits


def read(path: Path, options: ReadOptions) -> Contents:
    stored = read_parquet(path).to_pandas()
    table = stored.reindex(columns=_COLUMNS).astype({"dname": object, "tname": object, "unit": object})
    table = table[table["dt"] > 0].sort_values("dt", kind="stable").fillna({"dname": "", "tname": "", "unit": ""})
    stretches = [
        _stretch("/".join(filter(None, name)), rows) for name, rows in table.groupby(["dname", "tname"], sort=False)
    ]
    contents = contents_of(stretches, None, options)
    contents.unused += [f"column {name}" for name in stored if name not in _COLUMNS]
    return contents


def _stretch(name: str, rows: pd.DataFrame) -> Stretch:
    unit, waves = rows["unit"].iloc[0], rows[rows[["ivals", "fvals", "wval"]].notna().any(axis=1)]
    if len(waves):
        blocks = list(map(_block, waves.itertuples()))
        limits.check_count(sum(map(len, blocks)))
        sfreq = float(waves["srate"].fillna(waves["nval"]).iloc[0])
        return Stretch(name, "wave", unit, waves["dt"].to_numpy(float), blocks, sfreq, _without_gap_code)
    if rows["sval"].notna().any():
        return Stretch(name, "text", unit, rows["dt"].to_numpy(float), rows["sval"].fillna("").tolist())
    return Stretch(name, "number", unit, rows["dt"].to_numpy(float), rows["nval"].tolist())


def _block(row: Any) -> np.ndarray:
    """A null within it is a lost sample."""
    if isinstance(row.wval, bytes):
        return np.frombuffer(row.wval, "<f4")
    if isinstance(row.ivals, np.ndarray):
        return from_counts(row.ivals, np.int16, np.nan_to_num(row.gain, nan=1), np.nan_to_num(row.bias))
    return row.fvals.astype(np.float64)


def _without_gap_code(samples: np.ndarray) -> np.ndarray:
    """Blank a code for gaps that the writer has shifted or scaled, as it does for unsigned waves and the older layout.

    It lies at an end of the range, is repeated, and no other value comes near it. A signal that saturates does.
    """
    values, counts = np.unique(samples[np.isfinite(samples)], return_counts=True)
    if len(values) < 3:
        return samples
    one_count = np.diff(values).min()
    for end, neighbour in ((0, 1), (-1, -2)):
        distance = abs(values[end] - np.median(values))
        stands_alone = abs(values[end] - values[neighbour]) > distance / 10
        if counts[end] > 1 and stands_alone and distance > _FAR_COUNTS * one_count:
            samples = np.where(samples == values[end], np.nan, samples)
    return samples
