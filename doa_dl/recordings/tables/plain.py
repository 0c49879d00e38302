"""The quick way through a table that holds nothing but plain numbers."""

import io
import zlib
from collections.abc import Iterable
from functools import partial
from typing import IO

import numpy as np
import pandas as pd

from doa_dl.errors import UserError
from doa_dl.recordings import limits
from doa_dl.recordings.tables.layout import Table
from doa_dl.recordings.tables.text import open_binary

_CHUNK_CELLS = 2**21
_WHOLE_BYTES = 2**29  # a larger file is read in chunks, so that the limit on rows can stop it
_LONGEST_LINE = 2**20
# Older versions may miss the last bit by default, which would change the hash that a recording is known by.
_EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}


class _Watched(io.RawIOBase):
    """Stops pandas at what it would take quietly, or would hold in memory whole."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._size, self._since_line = file, 0, 0

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        block = self._file.read(size)
        self._size += len(block)
        self._since_line = 0 if b"\n" in block else self._since_line + len(block)
        limits.check_bytes(self._size)
        if b"\0" in block or b'"' in block or self._since_line > _LONGEST_LINE:
            raise ValueError("not plain")
        return block


def _frames(table: Table, file: IO[bytes], whole: bool) -> Iterable[pd.DataFrame]:
    """The rows from the position of `file` on."""
    read = partial(
        pd.read_csv,
        sep=table.delimiter,
        header=None,
        dtype=np.float64,
        keep_default_na=False,
        na_values=["", "nan", "NaN"],
        skip_blank_lines=False,
        **_EXACT,
    )
    watched = _Watched(file)
    if not (whole and isinstance(file, io.BufferedReader) and table.path.stat().st_size <= _WHOLE_BYTES):
        return read(watched, chunksize=_CHUNK_CELLS // len(table.headings) + 1)
    file.seek(0)
    while watched.read(2**18):
        pass
    # Given a path, newer versions of pandas parse on several threads.
    return [read(table.path.absolute(), skiprows=table.first_line - 1, compression=None)]


def plain_columns(table: Table, wanted: list[str], keep_empty: bool) -> dict[str, np.ndarray] | None:
    """The `wanted` columns, or None if any cell or row needs a closer look. That then also explains what is wrong."""
    if table.encoding not in ("utf-8", "utf-8-sig", "latin-1") or table.delimiter == " ":
        return None
    parts: dict[str, list[np.ndarray]] = {heading: [] for heading in wanted}
    rows = last_filled = 0
    try:
        with open_binary(table.path, table.converted) as file:
            head = [file.readline(_LONGEST_LINE) for _ in range(table.first_line - 1)]
            if any(b"\r" in line[:-2] for line in head):
                return None
            plain_head = all(line.isascii() and b'"' not in line for line in head)
            for chunk in _frames(table, file, plain_head and len(wanted) == len(table.headings)):
                if chunk.shape[1] != len(table.headings):
                    return None
                filled = len(chunk)
                if not keep_empty and chunk[0].hasnans:  # empty rows are expected only at the end
                    empty = chunk.isna().all(axis=1).to_numpy()
                    if empty[: (filled := int((~empty).sum()))].any():
                        return None
                if filled and last_filled < rows:
                    return None
                last_filled += filled
                limits.check_count(rows := rows + len(chunk))
                for heading, own in parts.items():
                    own.append(chunk[table.headings.index(heading)].to_numpy()[:filled])
    except UserError:
        raise
    except (ValueError, OSError, EOFError, zlib.error):
        return None
    return {heading: _concatenated(parts.pop(heading)) for heading in wanted} if last_filled else None


def _concatenated(parts: list[np.ndarray]) -> np.ndarray:
    if len(parts) > 1:
        return np.concatenate(parts)
    parts[0].flags.writeable = True  # pandas locks it for the sake of a frame that is now gone
    return parts[0]
