"""A VitalDB case as Parquet: a row for each block of a wave, number or text. The older layout has no units."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from doa_dl.recordings import limits
from doa_dl.recordings.channels import Contents
from doa_dl.recordings.formats.vital_tracks import Stretch, contents_of
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.tables.parquet import read_parquet

_COLUMNS = ("dt", "dname", "tname", "unit", "ivals", "fvals", "wval", "nval", "sval", "srate", "gain", "bias")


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
        return Stretch(name, "wave", unit, waves["dt"].to_numpy(float), blocks, sfreq)
    if rows["sval"].notna().any():
        return Stretch(name, "text", unit, rows["dt"].to_numpy(float), rows["sval"].fillna("").tolist())
    return Stretch(name, "number", unit, rows["dt"].to_numpy(float), rows["nval"].tolist())


def _block(row: Any) -> np.ndarray:
    """A null within it is a lost sample."""
    if isinstance(row.wval, bytes):
        return np.frombuffer(row.wval, "<f4")
    if isinstance(row.ivals, np.ndarray):
        return row.ivals.astype(np.float64) * np.nan_to_num(row.gain, nan=1) + np.nan_to_num(row.bias)
    return row.fvals.astype(np.float64)
