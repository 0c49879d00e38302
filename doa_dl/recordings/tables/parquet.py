"""Parquet files, turned into the text that `layout` reads, so that they follow the rules of any table."""

import io
from pathlib import Path
from typing import Any

from doa_dl.errors import import_extra, require
from doa_dl.recordings.channel_names import is_named_as_eeg

_MAX_CELLS = 100_000_000
_MAX_UNPACKED_BYTES = 2**30


def holds_vital_tracks(path: Path) -> bool:
    """Whether it has one of the layouts in which the vitaldb package writes a case."""
    with path.open("rb") as opened:
        columns = set(import_extra("pyarrow.parquet", "parquet").read_schema(opened).names)
    return {"tname", "dt"} <= columns and bool({"ivals", "fvals", "wval"} & columns)


def read_parquet(path: Path) -> Any:
    """As a table of pyarrow, if it is within the limits."""
    with path.open("rb") as opened:
        file = import_extra("pyarrow.parquet", "parquet").ParquetFile(opened)
        about = file.metadata
        unpacked = sum(about.row_group(number).total_byte_size for number in range(about.num_row_groups))
        require(about.num_rows * about.num_columns <= _MAX_CELLS, f"has over the limit of {_MAX_CELLS:,} cells")
        require(unpacked <= _MAX_UNPACKED_BYTES, "unpacks to more than the limit of 1 GiB")
        return file.read()


def parquet_as_csv(path: Path) -> bytes:
    """A duration becomes a column of seconds. One of lists or of bytes becomes a column that says so."""
    table, (arrow, csv) = read_parquet(path), (import_extra(name, "parquet") for name in ("pyarrow", "pyarrow.csv"))
    columns = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        if arrow.types.is_nested(column.type) or "binary" in str(column.type):
            require(not is_named_as_eeg(name), f"its column {name} holds lists: give each sample a row")
            column = arrow.repeat("a list", len(column))
        elif arrow.types.is_duration(column.type):
            name = "time_s" if name.startswith("__index") else f"{name} (s)"
            column = column.to_pandas().dt.total_seconds()
        columns[name] = column
    text = io.BytesIO()
    csv.write_csv(arrow.table(columns), text)
    return text.getvalue()
