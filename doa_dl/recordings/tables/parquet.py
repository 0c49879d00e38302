"""Parquet files, turned into the text that `layout` reads, so that they follow the rules of any table."""

import io
from pathlib import Path

from doa_dl.errors import import_extra, require

_MAX_CELLS = 100_000_000
_MAX_UNPACKED_BYTES = 2**30


def parquet_as_csv(path: Path) -> bytes:
    """A duration becomes a column of seconds."""
    arrow, parquet, csv = (import_extra(name, "parquet") for name in ("pyarrow", "pyarrow.parquet", "pyarrow.csv"))
    with path.open("rb") as opened:
        file = parquet.ParquetFile(opened)
        about = file.metadata
        unpacked = sum(about.row_group(number).total_byte_size for number in range(about.num_row_groups))
        require(about.num_rows * about.num_columns <= _MAX_CELLS, f"has over the limit of {_MAX_CELLS:,} cells")
        require(unpacked <= _MAX_UNPACKED_BYTES, "unpacks to more than the limit of 1 GiB")
        table = file.read()
    columns = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        require(not arrow.types.is_nested(column.type), f"its column {name} holds lists: give each sample a row")
        if arrow.types.is_duration(column.type):
            name = "time_s" if name.startswith("__index") else f"{name} (s)"
            column = column.to_pandas().dt.total_seconds()
        columns[name] = column
    text = io.BytesIO()
    csv.write_csv(arrow.table(columns), text)
    return text.getvalue()
