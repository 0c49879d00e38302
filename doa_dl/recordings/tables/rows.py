"""Which of a table's rows hold data."""

import numpy as np
import pandas as pd

from doa_dl.recordings.tables.layout import Table
from doa_dl.recordings.tables.preamble import is_comment


def first_rows(table: Table) -> pd.DataFrame:
    """Enough of the data to tell what each column holds."""
    return data_rows(table.head, table, keep_empty=False)


def data_rows(chunk: pd.DataFrame, table: Table, keep_empty: bool) -> pd.DataFrame:
    """Drop comments, repeated headers and empty rows."""
    first = chunk.iloc[:, 0].to_numpy()
    initials = first.astype("U1")
    drop = []
    for place in np.flatnonzero((initials < "+") | (initials > "9")):
        cell = first[place].strip()
        empty = not cell and not keep_empty and not "".join(chunk.iloc[place]).strip()
        if empty or cell == table.headings[0] or is_comment(cell):
            drop.append(place)
    return chunk.drop(chunk.index[drop]) if drop else chunk
